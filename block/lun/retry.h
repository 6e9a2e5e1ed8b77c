// SPDX-License-Identifier: GPL-2.0-or-later
// Adaptive retries: each class of trouble learns how long it tends to last, and
// retries are timed from that (the VMFS paper, section 3.9).
#pragma once

#include <array>
#include <optional>

#include "lun/session.h"

namespace vmfs {

enum class Trouble {
    reservation_conflict,
    busy,
    queue_full,
    unit_attention,
    not_ready,
    aborted,
    path_down,
    pool_full,
};
inline constexpr size_t trouble_count = 8;

std::string_view name_of(Trouble trouble);
// Nothing for an outcome that is final.
std::optional<Trouble> trouble_of(Outcome outcome);

struct TroubleRecord {
    Trouble trouble;
    uint64_t retries = 0;
    Duration average{};  // of how long a request was held up
};

class RetryTimer {
public:
    RetryTimer();

    // The wait before the next attempt of a request held up for `so_far` already.
    Duration delay(Trouble trouble, Duration so_far);
    // A request got through after being held up for `lasted`.
    void learn(Trouble trouble, Duration lasted);

    std::array<TroubleRecord, trouble_count> records();

private:
    std::mutex mutex_;
    std::array<TroubleRecord, trouble_count> records_;
};

}  // namespace vmfs
