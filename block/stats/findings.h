// SPDX-License-Identifier: GPL-2.0-or-later
// A few plain sentences on what the numbers show.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

// It leaves out whatever the snapshot has no data for.
std::vector<std::string> findings(const Snapshot& snapshot);

}  // namespace vmfs::stats
