// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/lease.h"

#include <algorithm>

namespace vmfs {

bool Patience::exhausted() {
    const Instant now = runtime_.now();
    const Duration charge = std::min({now - looked_, 2 * tick_, left_});
    looked_ = now;
    left_ -= charge;
    spent_ += charge;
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

void Lease::set_expiry(Instant expiry) {
    const std::lock_guard lock(mutex_);
    if (revoked_) return;
    expiry_.store(expiry, std::memory_order_release);
    changed_.notify_all();
}

void Lease::revoke(Error reason) {
    const std::lock_guard lock(mutex_);
    if (!revoked_) revoked_ = std::move(reason);
    expiry_.store(Instant(), std::memory_order_release);
    changed_.notify_all();
}

Result<> Lease::not_revoked() {
    const std::lock_guard lock(mutex_);
    if (revoked_) return Failure(*revoked_);
    return {};
}

Result<> Lease::await(Patience& patience) {
    if (valid()) return {};
    std::unique_lock lock(mutex_);
    while (!valid()) {
        if (revoked_) return Failure(*revoked_);
        if (patience.exhausted()) {
            return fail(Code::timed_out, "I/O is stopped because the heartbeat cannot be renewed");
        }
        changed_.wait(lock, patience.next_look());
    }
    return {};
}

}  // namespace vmfs
