// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/history.h"

namespace vmfs::stats {
namespace {

Interval joined(Interval first, const Interval& second) {
    for (size_t side = 0; side < 2; side++) {
        first.commands[side] += second.commands[side];
        first.bytes[side] += second.bytes[side];
    }
    first.sequential += second.sequential;
    first.total_latency_ns += second.total_latency_ns;
    first.max_latency_ns = std::max(first.max_latency_ns, second.max_latency_ns);
    return first;
}

}  // namespace

void History::advance(uint64_t time) {
    constexpr size_t half = most_intervals / 2;
    while (time / interval_ >= most_intervals) {
        for (size_t index = 0; index < half; index++) {
            intervals_[index] = joined(intervals_[2 * index], intervals_[2 * index + 1]);
        }
        std::fill(intervals_.begin() + half, intervals_.end(), Interval{});
        interval_ *= 2;
    }
    current_ = time / interval_;
    current_end_ = (current_ + 1) * interval_;
}

}  // namespace vmfs::stats
