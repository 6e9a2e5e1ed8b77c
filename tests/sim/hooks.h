// SPDX-License-Identifier: GPL-2.0-or-later
// The other side of base/safety.h, and how a run is failed.
#pragma once

#include <cstdint>
#include <map>
#include <string>

#include "base/safety.h"

namespace vmfs::sim {

// The rule that is broken on purpose.
extern Sabotage sabotage;
// Printed before a violation, so that it can be replayed.
extern std::string run_name;

// Every rare branch that the core has, and how often it has run.
std::map<std::string, uint64_t>& rare_branches();

}  // namespace vmfs::sim
