// SPDX-License-Identifier: GPL-2.0-or-later
// The other side of base/safety.h.
#pragma once

#include "base/safety.h"

namespace vmfs::sim {

// The rule that is broken on purpose.
extern Sabotage sabotage;

}  // namespace vmfs::sim
