// SPDX-License-Identifier: GPL-2.0-or-later
// The time that a request is willing to wait.
#pragma once

#include "base/runtime.h"

namespace vmfs {

// Ends every wait for one LUN early.
class Cutoff {
public:
    // Once `is_exiting` is set, an outage is no longer waited out. It may be null.
    explicit Cutoff(const std::atomic<bool>* is_exiting) : is_exiting_(is_exiting) {}

    void close() { is_closed_ = true; }
    [[nodiscard]] bool is_closed() const { return is_closed_; }
    // The array has carried out a write, so it is slow at worst.
    void note_progress(Instant now) { last_progress_.store(now, std::memory_order_relaxed); }
    // A heartbeat that passes says as much only of a flush, which can take long by itself.
    void note_heartbeat(Instant now) {
        if (flushes_ > 0) note_progress(now);
    }
    void count_flushes(int more) { flushes_ += more; }
    // Closes if the process is exiting, and this wait has seen no progress for some seconds.
    bool ends_wait(Instant began, Instant now);

private:
    const std::atomic<bool>* const is_exiting_;
    std::atomic<bool> is_closed_{false};
    std::atomic<int> flushes_{0};  // in flight
    std::atomic<Instant> last_progress_{Instant()};
};

// A budget of waiting. Time during which the process was frozen is not charged,
// so a request that slept through a suspend gets its chance afterwards.
class Patience {
public:
    static constexpr Duration endless = Duration::max();

    // The owner looks at exhausted() at least once a `tick`.
    Patience(Runtime& runtime, Duration budget, Duration tick, Cutoff* cutoff = nullptr)
        : runtime_(runtime),
          cutoff_(cutoff),
          left_(budget),
          tick_(tick),
          looked_(runtime.now()),
          began_(looked_) {}

    bool exhausted();
    // As of the last look.
    [[nodiscard]] bool is_spent() const { return left_ == 0s; }
    [[nodiscard]] Duration left() const { return left_; }
    [[nodiscard]] Duration spent() const { return spent_; }
    [[nodiscard]] bool is_endless() const { return left_ > endless / 2; }
    [[nodiscard]] Instant next_look() const { return looked_ + std::min(left_, tick_); }
    [[nodiscard]] Duration tick() const { return tick_; }

    // A budget for one step, within this one. settle() charges what the step used.
    // It may overdraw this one, up to `least`.
    [[nodiscard]] Patience part(Duration most, Duration least = 0s) const;
    void settle(const Patience& part);

private:
    Runtime& runtime_;
    Cutoff* cutoff_;
    Duration left_;
    Duration spent_{};
    Duration tick_;
    Instant looked_;
    Instant began_;
};

// A part of another budget, which it settles when it dies.
class PatienceShare : public Patience {
public:
    PatienceShare(Patience& whole, Duration most, Duration least = 0s)
        : Patience(whole.part(most, least)), whole_(whole) {}
    PatienceShare(const PatienceShare&) = delete;
    PatienceShare& operator=(const PatienceShare&) = delete;
    ~PatienceShare() {
        exhausted();
        whole_.settle(*this);
    }

private:
    Patience& whole_;
};

}  // namespace vmfs
