// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/retry.h"

#include <algorithm>

namespace vmfs {
namespace {

struct TroubleClass {
    std::string_view name;
    Duration first_guess;
};

constexpr std::array<TroubleClass, trouble_count> trouble_classes{{
    {"reservation-conflict", 1ms},
    {"busy", 4ms},
    {"queue-full", 2ms},
    {"unit-attention", 0ms},
    {"not-ready", 100ms},
    {"aborted", 2ms},
    {"path-down", 20ms},
    {"pool-full", 200ms},
}};

// A rare, long event must shape the very next retries, and one quick sample must not undo that.
constexpr int rise_divisor = 2;
constexpr int fall_divisor = 8;
constexpr Duration shortest_delay = 100us;

}  // namespace

std::string_view name_of(Trouble trouble) {
    return trouble_classes.at(static_cast<size_t>(trouble)).name;
}

std::optional<Trouble> trouble_of(Outcome outcome) {
    switch (outcome) {
        case Outcome::conflict:
            return Trouble::reservation_conflict;
        case Outcome::busy:
            return Trouble::busy;
        case Outcome::queue_full:
            return Trouble::queue_full;
        case Outcome::unit_attention:
            return Trouble::unit_attention;
        case Outcome::not_ready:
        case Outcome::standby:
            return Trouble::not_ready;
        case Outcome::aborted:
            return Trouble::aborted;
        case Outcome::unavailable:
        case Outcome::unsent:
        case Outcome::refused:
        case Outcome::absent:
        case Outcome::foreign:
        case Outcome::lost:
            return Trouble::path_down;
        default:
            return std::nullopt;
    }
}

RetryTimer::RetryTimer() {
    for (size_t index = 0; index < trouble_count; index++) {
        records_[index] = {static_cast<Trouble>(index), 0, trouble_classes[index].first_guess};
    }
}

Duration RetryTimer::delay(Trouble trouble, Duration so_far) {
    const std::lock_guard lock(mutex_);
    TroubleRecord& record = records_.at(static_cast<size_t>(trouble));
    record.retries++;
    // Looking well before the average is what lets the average fall again. Past it,
    // the delay grows with the wait, so a retry is never much later than the cure.
    return std::max({record.average / 2 - so_far, record.average / 4, so_far / 4, shortest_delay});
}

void RetryTimer::learn(Trouble trouble, Duration lasted) {
    const std::lock_guard lock(mutex_);
    Duration& average = records_.at(static_cast<size_t>(trouble)).average;
    average += (lasted - average) / (lasted > average ? rise_divisor : fall_divisor);
}

std::array<TroubleRecord, trouble_count> RetryTimer::records() {
    const std::lock_guard lock(mutex_);
    return records_;
}

}  // namespace vmfs
