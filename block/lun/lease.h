// SPDX-License-Identifier: GPL-2.0-or-later
// The permission to do I/O, and the time that a request is willing to wait.
#pragma once

#include <optional>

#include "base/sync.h"

namespace vmfs {

// A budget of waiting. Time during which the process was frozen is not charged,
// so a request that slept through a suspend gets its chance afterwards.
class Patience {
public:
    static constexpr Duration endless = Duration::max();

    // The owner looks at exhausted() at least once a `tick`.
    Patience(Runtime& runtime, Duration budget, Duration tick)
        : runtime_(runtime), left_(budget), tick_(tick), looked_(runtime.now()) {}

    bool exhausted();
    // As of the last look.
    [[nodiscard]] bool is_spent() const { return left_ == 0s; }
    [[nodiscard]] Instant next_look() const { return looked_ + std::min(left_, tick_); }
    [[nodiscard]] Duration tick() const { return tick_; }

    // A budget for one step, within this one. settle() charges what the step used.
    // It may overdraw this one, up to `least`.
    [[nodiscard]] Patience part(Duration most, Duration least = 0s) const;
    void settle(const Patience& part);

private:
    Runtime& runtime_;
    Duration left_;
    Duration spent_{};
    Duration tick_;
    Instant looked_;
};

// It starts without an end, for a LUN that nobody has joined. Any thread may use it.
class Lease {
public:
    explicit Lease(Runtime& runtime) : runtime_(runtime), changed_(runtime) {}

    [[nodiscard]] Instant expiry() const { return expiry_.load(std::memory_order_acquire); }
    [[nodiscard]] bool valid() const { return runtime_.now() < expiry(); }

    void set_expiry(Instant expiry);
    // Ends the lease for good. The first reason stands.
    void revoke(Error reason);
    [[nodiscard]] Result<> not_revoked();

    // Waits until the lease is valid.
    Result<> await(Patience& patience);

private:
    Runtime& runtime_;
    std::atomic<Instant> expiry_{forever};
    std::mutex mutex_;
    Condition changed_;
    std::optional<Error> revoked_;
};

}  // namespace vmfs
