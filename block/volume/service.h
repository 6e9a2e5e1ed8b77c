// SPDX-License-Identifier: GPL-2.0-or-later
// The loop on which a volume does its metadata work.
//
// Work there never gives up half-way: it waits out any outage, until the slot is lost or
// the volume is closed. It is the caller that stops waiting, so a job must own all that
// it uses.
#pragma once

#include "lun/lun.h"

namespace vmfs {

// How long a caller waits for a job.
enum class Wait {
    glance,    // for a second, and not at all during an outage
    moment,    // the same, for three seconds
    request,   // for the I/O timeout
    takeover,  // for that and two takeovers, and again while a silent member lingers
    progress,  // the same, and again for as long as the volume gets work done
};

class Service {
public:
    Service(Lun& lun, Loop& loop, Duration takeover)
        : lun_(lun), loop_(loop), takeover_(takeover), idle_(lun.runtime()) {}

    [[nodiscard]] Loop& loop() const { return loop_; }
    void spawn(Job job);

    template <typename Function>
    auto call(Wait wait, Function job) -> decltype(job()) {
        const auto result = std::make_shared<std::optional<decltype(job())>>();
        TRY(run(wait, [result, work = std::move(job)]() mutable { result->emplace(work()); }));
        return std::move(**result);
    }

    // The job may let its caller go before its own end, with success, by calling its argument.
    Result<> call_for_early_answer(Wait wait, std::function<Result<>(const Job&)> job);

    // For a job that was spawned earlier.
    Result<> await_answer(Wait wait, Event& answered);

    void note_progress() { progress_++; }
    // Says that a job is watching a silent member whose takeover time is longer than usual.
    void note_lingering() { lingering_++; }

    // Returns false if jobs are still running when the wait is over.
    bool drain(Wait wait);
    void drain();

private:
    Result<> run(Wait wait, Job job);
    bool await(Wait wait, const std::function<bool(Instant)>& done);

    Lun& lun_;
    Loop& loop_;
    const Duration takeover_;
    std::atomic<uint64_t> progress_{0};
    std::atomic<uint64_t> lingering_{0};
    std::mutex mutex_;
    Condition idle_;
    size_t jobs_ = 0;
};

}  // namespace vmfs
