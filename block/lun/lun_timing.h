// SPDX-License-Identifier: GPL-2.0-or-later
// The times that a LUN keeps to. A volume replaces them with its own; cluster/timing.h explains
// those.
#pragma once

#include <algorithm>

#include "base/runtime.h"

namespace vmfs {

struct LunTiming {
    Duration tick = 1s;  // a silent connection is pinged after one, and cut after three
    Duration landing_bound = 5s;
    Duration break_reservation_after = 4500ms;
    Duration declare_lost_after = 15s;  // of another device on every path

    // Portals can lack a LUN for as long as a controller takes to fail over.
    [[nodiscard]] Duration declare_missing_after() const { return 10 * declare_lost_after; }
    // A command that takes longer than this has met an outage.
    [[nodiscard]] Duration longest_pause() const { return std::max<Duration>(5 * tick, 3s); }
};

}  // namespace vmfs
