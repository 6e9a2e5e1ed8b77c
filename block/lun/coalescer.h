// SPDX-License-Identifier: GPL-2.0-or-later
// Decides how many answers may gather in a socket before its thread is woken.
//
// Each wake-up costs both ends processor time. While commands queue in the target, a few answers
// can wait without leaving it idle. A target that keeps up has no queue, and nothing waits.
#pragma once

#include "base/runtime.h"

namespace vmfs {

class Coalescer {
public:
    // Takes the time from a read or write to its answer.
    void learn(Duration latency);
    // How long a command may wait among `in_flight` others before the waiting must end.
    // Zero if answers are not to be held at all.
    [[nodiscard]] Duration longest_wait(size_t in_flight) const;
    // At least 1, and never more than half of `in_flight`. It changes seldom.
    size_t batch(size_t in_flight);

private:
    [[nodiscard]] size_t ideal_batch(size_t in_flight) const;

    Duration fastest_ = Duration::max();
    Duration typical_{};
    size_t batch_ = 1;
};

}  // namespace vmfs
