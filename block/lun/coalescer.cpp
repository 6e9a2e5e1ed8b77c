// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/coalescer.h"

#include <algorithm>

namespace vmfs {
namespace {

constexpr size_t least_in_flight = 8;
// At the present rate, a batch must be complete within this time.
constexpr Duration longest_gathering = 500us;

}  // namespace

void Coalescer::learn(Duration latency) {
    fastest_ = std::min(fastest_, latency);
    // One outage must not count for long.
    typical_ =
        typical_ == 0s ? latency : typical_ + (std::min(latency, 4 * typical_) - typical_) / 16;
}

// What latency there is beyond the fastest is time in a queue. Half of that queue may wait here.
size_t Coalescer::ideal_batch(size_t in_flight) const {
    if (in_flight < least_in_flight || typical_ / 2 < fastest_) return 1;
    const size_t queued = in_flight * (typical_ - fastest_) / typical_;
    const size_t in_time = in_flight * longest_gathering / std::max(typical_, 1ns);
    return std::max<size_t>(std::min({queued / 2, in_flight / 3, in_time}), 1);
}

Duration Coalescer::longest_wait(size_t in_flight) const {
    return ideal_batch(in_flight) > 1 ? 2 * typical_ + 2 * longest_gathering : 0s;
}

size_t Coalescer::batch(size_t in_flight) {
    const size_t ideal = ideal_batch(in_flight);
    if (batch_ > in_flight / 2 || batch_ >= 2 * ideal || 3 * batch_ <= 2 * ideal) batch_ = ideal;
    return batch_;
}

}  // namespace vmfs
