// SPDX-License-Identifier: GPL-2.0-or-later
// Holds a member's writes back while one that it gave up on may still land (safety rule 11).
//
// Closing a socket ends nothing. The array confirms the end of a session's commands by accepting a
// login with that session's initiator ID at the same target port. If that port cannot be reached, a
// LOGICAL UNIT RESET through another does it. Neither reaches what is still in the network, so
// writes also wait for the landing bound. Any loop may use this.
#pragma once

#include "lun/path_set.h"

namespace vmfs {

class Quarantine {
public:
    explicit Quarantine(Runtime& runtime) : runtime_(runtime), confirming_(runtime) {}

    // No write goes out before `end`.
    void extend_to(Instant end);
    // Nor before the commands of this nexus are known to be over.
    void add(std::shared_ptr<PathSet> paths, Route nexus, Instant end);

    [[nodiscard]] bool is_over() const {
        return unconfirmed_ == 0 && runtime_.now() >= end_.load();
    }
    // Makes one attempt to get each end confirmed, or else waits for a moment.
    void work_or_wait(PathSet& home, Patience& patience);
    // Only the first.
    void work(Patience& patience);

private:
    struct Doubt {
        std::shared_ptr<PathSet> paths;
        Route nexus;
        Instant has_arrived_by;
        // Only the task that is confirming touches these.
        Instant next_login = {};
        Instant next_reset = {};
        unsigned logins = 0;
        unsigned resets = 0;
    };

    void confirm(Doubt& doubt, Patience& patience);
    bool reset_through(const Route& nexus, Patience& patience);
    std::vector<std::shared_ptr<Doubt>> unconfirmed();

    Runtime& runtime_;
    std::atomic<Instant> end_{Instant()};
    std::atomic<size_t> unconfirmed_{0};
    TaskMutex confirming_;
    std::mutex mutex_;
    std::vector<std::shared_ptr<Doubt>> doubts_;
};

}  // namespace vmfs
