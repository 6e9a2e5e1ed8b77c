// SPDX-License-Identifier: GPL-2.0-or-later
// Histograms as bars of text, for the monitor and the terminal.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

// All commands, reads and writes stand side by side, in 80 columns.
// `group` is one of group_names.
std::string draw_bars(const Snapshot& snapshot, std::string_view group);

}  // namespace vmfs::stats
