// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/patience.h"

#include <algorithm>

namespace vmfs {

bool Cutoff::ends_wait(Instant began, Instant now) {
    constexpr Duration longest_wait_at_exit = 5s;
    if (is_exiting_ != nullptr && *is_exiting_ &&
        now - std::max(began, last_progress_.load()) >= longest_wait_at_exit)
        close();
    return is_closed_;
}

bool Patience::exhausted() {
    const Instant now = runtime_.now();
    const Duration charge = std::min({now - looked_, 2 * tick_, left_});
    looked_ = now;
    left_ -= charge;
    spent_ += charge;
    if (cutoff_ != nullptr && cutoff_->ends_wait(began_, now)) left_ = 0s;
    return left_ == 0s;
}

Patience Patience::part(Duration most, Duration least) const {
    Patience part = *this;
    part.left_ = std::max(std::min(left_, most), least);
    part.spent_ = 0s;
    return part;
}

void Patience::settle(const Patience& part) {
    left_ -= std::min(left_, part.spent_);
    spent_ += part.spent_;
    looked_ = part.looked_;
}

}  // namespace vmfs
