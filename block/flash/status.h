// SPDX-License-Identifier: GPL-2.0-or-later
// What a cache reports about itself.
#pragma once

#include "flash/context.h"

namespace vmfs::flash {

enum class State {
    inactive,
    running,
    draining,  // on its way from write-back to write-through
    stuck,     // dirty data cannot be read from any copy
};

struct Status {
    Policy wanted = Policy::uncached;
    unsigned wanted_peers = 0;
    Policy in_force = Policy::uncached;
    State state = State::inactive;
    std::string reason;       // why those differ, or why the disk takes no writes
    bool is_trouble = false;  // the reason is a failure
    std::vector<Copy> peers;
    std::string log;  // its path

    uint64_t generation = 0;
    uint64_t size = 0;
    uint64_t cached_bytes = 0;
    uint64_t index_bytes = 0;
    uint64_t dirty_bytes = 0;
    uint64_t dirty_writes = 0;
    Duration time_to_destage{};
    Duration delay{};        // that flow control adds now
    bool throttled = false;  // whether it has slowed a write lately
    bool borrowing = false;
    Counters counters;
};

struct Loss {
    uint64_t bytes = 0;
    uint64_t writes = 0;
};

struct Listener {
    // With the cache's lock held: when the policy in force, the state or the reason changes, and
    // when throttling starts or ends.
    std::function<void(const Status&)> on_state = [](const Status&) {};
    std::function<void(const Status&)> on_throttle = [](const Status&) {};
    // Up to four times a second while a replay gets further, with the writes that it has finished.
    std::function<void(uint64_t)> on_replay = [](uint64_t) {};
};

}  // namespace vmfs::flash
