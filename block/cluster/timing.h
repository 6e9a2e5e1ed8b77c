// SPDX-License-Identifier: GPL-2.0-or-later
// All of a volume's timing follows from its heartbeat period, which is in the superblock.
//
// With the default period of 3 s, when a member's last good heartbeat was sent at 0:
//
//    3 s   it sends the next one, and keeps trying
//   7.5 s  it gives up a silent connection, or resets the LUN to end a stuck reservation
//   15 s   its lease lapses: it sends no more I/O, and drops what is in flight
//   20 s   a member that has watched the same stamp since 0 may take the slot
//
// So we assume that a command which passed the lease check reaches the array within 5 s or never,
// less what the two clocks drift apart in 20 s, and that the array does not then hold a dead
// member's write past the takeover. Fencing by the array lifts both assumptions for takeovers.
//
// Only time in which the array works counts. A watcher that has met an outage itself gives the
// others 2 minutes from its end, since they all have to log in again.
#pragma once

#include "lun/lun.h"

namespace vmfs {

struct Timing {
    static constexpr uint32_t default_period_ms = 3000;
    static constexpr uint32_t shortest_period_ms = 20;
    static constexpr uint32_t longest_period_ms = 60'000;

    Duration period = std::chrono::milliseconds(default_period_ms);

    [[nodiscard]] Duration lease() const { return 5 * period; }
    [[nodiscard]] Duration takeover() const { return 20 * period / 3; }
    [[nodiscard]] Duration comeback() const { return 40 * period; }
    // Between two looks at somebody's heartbeat.
    [[nodiscard]] Duration poll() const { return period / 10; }
    // A member that has been quiet for this long has missed a heartbeat.
    [[nodiscard]] Duration overdue() const { return 5 * period / 4; }

    [[nodiscard]] LunTiming for_lun() const {
        return {.tick = period / 2,
                .landing_bound = takeover() - lease(),
                .break_reservation_after = 3 * period / 2,
                .declare_lost_after = lease()};
    }
};

}  // namespace vmfs
