// SPDX-License-Identifier: GPL-2.0-or-later
// The permission to do I/O.
#pragma once

#include <optional>

#include "base/sync.h"
#include "lun/patience.h"

namespace vmfs {

// It starts without an end, for a LUN that nobody has joined. Any thread may use it.
class Lease {
public:
    explicit Lease(Runtime& runtime) : runtime_(runtime), changed_(runtime) {}

    [[nodiscard]] Instant expiry() const { return expiry_.load(std::memory_order_acquire); }
    [[nodiscard]] bool valid() const { return runtime_.now() < expiry(); }
    // When the heartbeat was sent that it rests on. `forever` until somebody has joined.
    [[nodiscard]] Instant renewed() const { return renewed_; }

    void renew(Instant sent, Duration length);
    // Says why the last heartbeat failed, for the requests that give up waiting.
    void explain(Error cause);
    // Ends the lease for good. The first reason stands.
    void revoke(Error reason);
    [[nodiscard]] Result<> not_revoked();
    // Fails with the reason unless the lease is valid, and the last heartbeat got through.
    [[nodiscard]] Result<> check();

    // Waits until the lease is valid.
    Result<> await(Patience& patience);

private:
    [[nodiscard]] Failure why_not_valid() const;

    Runtime& runtime_;
    std::atomic<Instant> expiry_{forever};
    std::atomic<Instant> renewed_{forever};
    std::mutex mutex_;
    Condition changed_;
    std::optional<Error> revoked_;
    std::optional<Error> cause_;
};

}  // namespace vmfs
