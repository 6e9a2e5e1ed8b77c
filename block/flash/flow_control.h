// SPDX-License-Identifier: GPL-2.0-or-later
// Flow control: from three quarters of any limit, a write takes at least as long as one to the
// disk, and at the limit four times as long. There, it also waits for room. The delay ends at half.
#pragma once

#include <algorithm>

#include "flash/settings.h"

namespace vmfs::flash {

struct Load {
    uint64_t writes = 0;
    uint64_t bytes = 0;
    Duration time_to_destage{};
    // The log's own room, which headers take from too.
    uint32_t segments = 0;
    uint32_t most_segments = 1;
};

// 1 at the nearest limit.
inline double pressure_of(const Load& load, const Settings& settings) {
    const auto share = [](auto part, auto whole) {
        return static_cast<double>(part) / static_cast<double>(whole);
    };
    // However slow the disk, one batch is allowed.
    const bool is_timed = load.writes > settings.destage_batch;
    return std::max(
        {share(load.writes, settings.max_dirty_writes), share(load.bytes, settings.max_dirty),
         is_timed ? share(load.time_to_destage.count(), settings.max_destage.count()) : 0,
         share(load.segments, load.most_segments + 1)});
}

// A delay that came and went would let single writes race ahead. Each would then have to follow the
// one before to the disk, and the destager would lose its width.
inline Duration delay_for(double pressure, Duration disk_latency, bool is_delaying = false) {
    constexpr double trigger = 0.75;
    constexpr double release = 0.5;
    if (pressure < (is_delaying ? release : trigger)) return 0s;
    const double factor = 1 + 3 * (std::clamp(pressure, trigger, 1.0) - trigger) / (1 - trigger);
    return std::chrono::duration_cast<Duration>(factor * disk_latency);
}

}  // namespace vmfs::flash
