// SPDX-License-Identifier: GPL-2.0-or-later
// The report's charts. Each is an HTML figure, or "" if there is nothing to draw.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

std::string histogram_chart(const Snapshot& snapshot, Metric metric);
std::string heat_map_chart(const HeatMap& map);
std::string curve_chart(const Details& details);
// Commands a second, throughput and latency.
std::string history_charts(const Details& details);

}  // namespace vmfs::stats
