// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/lease.h"

namespace vmfs {

void Lease::renew(Instant sent, Duration length) {
    const std::lock_guard lock(mutex_);
    if (revoked_) return;
    cause_.reset();
    renewed_ = sent;
    expiry_.store(sent + length, std::memory_order_release);
    changed_.notify_all();
}

void Lease::explain(Error cause) {
    const std::lock_guard lock(mutex_);
    cause_ = std::move(cause);
    if (cause_->code == Code::device_lost) changed_.notify_all();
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

Result<> Lease::check() {
    const std::lock_guard lock(mutex_);
    return valid() && !cause_ ? Result<>() : why_not_valid();
}

Failure Lease::why_not_valid() const {
    if (revoked_) return Failure(*revoked_);
    const bool is_telling =
        cause_ && (cause_->code == Code::no_space || cause_->code == Code::denied ||
                   cause_->code == Code::device_lost);
    return fail(is_telling ? cause_->code : Code::timed_out,
                "I/O is stopped because the heartbeat cannot be renewed{}{}", cause_ ? ": " : "",
                cause_ ? cause_->message : "");
}

Result<> Lease::await(Patience& patience) {
    if (valid()) return {};
    std::unique_lock lock(mutex_);
    while (!valid()) {
        const bool is_gone = cause_ && cause_->code == Code::device_lost && !patience.is_endless();
        if (revoked_ || is_gone || patience.exhausted()) return why_not_valid();
        changed_.wait(lock, patience.next_look());
    }
    return {};
}

}  // namespace vmfs
