// SPDX-License-Identifier: GPL-2.0-or-later
// Activity over time, in constant memory: when it is full, neighbours are merged.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

class History {
public:
    static constexpr size_t most_intervals = 256;

    explicit History(Duration interval) : interval_(interval.count()), current_end_(interval_) {}

    // The interval that `elapsed` falls in. Time must not go back.
    Interval& at(Duration elapsed) {
        const auto time = static_cast<uint64_t>(elapsed.count());
        if (time >= current_end_) [[unlikely]]
            advance(time);
        return intervals_[current_];
    }

    [[nodiscard]] uint64_t interval_ns() const { return interval_; }
    [[nodiscard]] std::vector<Interval> intervals() const {
        return {intervals_.begin(), intervals_.begin() + current_ + 1};
    }

private:
    void advance(uint64_t time);

    uint64_t interval_;
    uint64_t current_end_;
    size_t current_ = 0;
    std::array<Interval, most_intervals> intervals_{};
};

}  // namespace vmfs::stats
