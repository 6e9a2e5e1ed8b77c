// SPDX-License-Identifier: GPL-2.0-or-later
// How many commands one session may have in flight. It has no limit until the target answers TASK
// SET FULL. It then falls to what the target took, and creeps up again.
#pragma once

#include <algorithm>

#include "base/runtime.h"

namespace vmfs {

class QueueDepth {
public:
    [[nodiscard]] size_t limit() const { return limit_; }

    // `others` commands are still in flight beside the one that was turned away.
    void note_full(size_t others, Instant now) {
        limit_ = std::clamp<size_t>(others, 1, limit_);
        changed_ = now;
    }

    void note_success(Instant now) {
        if (limit_ == unlimited || now - changed_ < step) return;
        limit_ += 1 + limit_ / 8;
        if (limit_ > deepest) limit_ = unlimited;
        changed_ = now;
    }

private:
    static constexpr size_t unlimited = SIZE_MAX;
    static constexpr size_t deepest = 1024;
    static constexpr Duration step = 250ms;

    size_t limit_ = unlimited;
    Instant changed_;
};

}  // namespace vmfs
