// SPDX-License-Identifier: GPL-2.0-or-later
// Fails a file's flushes once the array has reported the loss of a write that may have been one of
// the file's. Such a report, a deferred error, comes with some later command, and the data is gone
// by then. Any loop may use it.
#pragma once

#include "lun/lun.h"

namespace vmfs {

class UnflushedWrites {
public:
    // Runs `send`, and again if a loss is reported meanwhile.
    template <typename Send>
    Result<> write(Lun& lun, Send send) {
        uint64_t losses = 0;
        do {
            losses = lun.lost_writes();
            TRY(send());
        } while (losses != lun.lost_writes());
        keep_oldest(losses);
        return {};
    }

    // Like BlockIo::check_no_loss(), and for its reasons, it fails for good.
    template <typename Send>
    Result<> flush(Lun& lun, Send send) {
        const uint64_t losses = begin_flush();
        auto flushed = send();
        judge(lun, losses);
        if (!flushed) keep_oldest(losses);
        end_flush();
        TRY(check(lun));
        return flushed;
    }

    [[nodiscard]] bool has_any() const { return oldest_ != none; }

    // For work that flushes by other means.
    Result<> check(Lun& lun) {
        judge(lun, oldest_);
        if (!has_loss_) return {};
        return fail(Code::io,
                    "{} has reported that it lost a write which had not been flushed; restart the "
                    "guest as after a power cut",
                    lun.name());
    }

private:
    static constexpr uint64_t none = UINT64_MAX;

    // A flush also answers for the writes that an earlier one, still in flight, is covering.
    uint64_t begin_flush() {
        const std::lock_guard lock(mutex_);
        flushes_++;
        return being_flushed_ = std::min(being_flushed_, oldest_.exchange(none));
    }

    void end_flush() {
        const std::lock_guard lock(mutex_);
        if (--flushes_ == 0) being_flushed_ = none;
    }

    void judge(Lun& lun, uint64_t losses) {
        if (losses != none && losses != lun.lost_writes()) has_loss_ = true;
    }

    void keep_oldest(uint64_t losses) {
        uint64_t known = oldest_.load(std::memory_order_relaxed);
        while (losses < known && !oldest_.compare_exchange_weak(known, losses)) {
        }
    }

    // The LUN's count of losses before the oldest write that no flush has covered.
    std::atomic<uint64_t> oldest_{none};
    std::atomic<bool> has_loss_{false};
    std::mutex mutex_;
    unsigned flushes_ = 0;
    uint64_t being_flushed_ = none;
};

}  // namespace vmfs
