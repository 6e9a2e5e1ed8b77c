// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/sync.h"

#include <algorithm>
#include <condition_variable>

namespace vmfs {

struct Condition::Waiter {
    Sleeper sleeper;
    std::condition_variable* thread = nullptr;  // set when the waiter is not a task
    Waiter* previous = nullptr;
    Waiter* next = nullptr;
    bool linked = true;
};

void Condition::wait(std::unique_lock<std::mutex>& lock, Instant until) {
    Waiter waiter;
    waiter.previous = last_;
    (last_ != nullptr ? last_->next : first_) = &waiter;
    last_ = &waiter;

    if (runtime_.in_task()) {
        runtime_.suspend(waiter.sleeper, lock, until);
    } else {
        std::condition_variable thread;
        waiter.thread = &thread;
        thread.wait_for(lock, std::min<Duration>(until - runtime_.now(), 1h));
    }
    if (waiter.linked) unlink(waiter);
}

void Condition::unlink(Waiter& waiter) {
    (waiter.previous != nullptr ? waiter.previous->next : first_) = waiter.next;
    (waiter.next != nullptr ? waiter.next->previous : last_) = waiter.previous;
    waiter.linked = false;
}

// Returns false if that waiter's timer had already woken it.
bool Condition::wake_first() {
    Waiter& waiter = *first_;
    unlink(waiter);
    if (!waiter.sleeper.claim()) return false;
    if (waiter.thread != nullptr) {
        waiter.thread->notify_one();
    } else {
        runtime_.resume(waiter.sleeper);
    }
    return true;
}

void Condition::notify_one() {
    while (first_ != nullptr && !wake_first()) {
    }
}

void Condition::notify_all() {
    while (first_ != nullptr) wake_first();
}

void Event::set() {
    const std::lock_guard lock(mutex_);
    set_ = true;
    changed_.notify_all();
}

bool Event::is_set() {
    const std::lock_guard lock(mutex_);
    return set_;
}

bool Event::wait(Instant until) {
    std::unique_lock lock(mutex_);
    return changed_.wait_for(
        lock, [&] { return set_; }, until);
}

void TaskMutex::lock() {
    std::unique_lock lock(mutex_);
    const uint64_t ticket = next_ticket_++;
    changed_.wait_for(lock, [&] { return serving_ == ticket && sharers_ == 0; });
}

bool TaskMutex::try_lock() {
    const std::lock_guard lock(mutex_);
    if (serving_ != next_ticket_ || sharers_ != 0) return false;
    next_ticket_++;
    return true;
}

void TaskMutex::unlock() {
    const std::lock_guard lock(mutex_);
    serving_++;
    changed_.notify_all();
}

void TaskMutex::lock_shared() {
    try_lock_shared_until(forever);
}

bool TaskMutex::try_lock_shared_until(Instant until) {
    std::unique_lock lock(mutex_);
    const auto open = [&] { return serving_ == next_ticket_; };
    if (!changed_.wait_for(lock, open, until)) return false;
    sharers_++;
    return true;
}

void TaskMutex::unlock_shared() {
    const std::lock_guard lock(mutex_);
    if (--sharers_ == 0) changed_.notify_all();
}

Result<> TaskGroup::start(std::function<Result<>()> job) {
    std::unique_lock lock(mutex_);
    ended_.wait_for(lock, [&] { return running_ < width_; });
    if (!outcome_) return outcome_;
    running_++;
    runtime_.current_loop().spawn([this, work = std::move(job)]() mutable {
        Result<> result = work();
        work = nullptr;  // what it captured dies before the group can
        const std::lock_guard ending(mutex_);
        if (outcome_ && !result) outcome_ = std::move(result);
        running_--;
        ended_.notify_all();
    });
    return {};
}

Result<> TaskGroup::wait() {
    std::unique_lock lock(mutex_);
    ended_.wait_for(lock, [&] { return running_ == 0; });
    return outcome_;
}

Result<> for_each_parallel(Runtime& runtime, size_t count, unsigned width,
                           const std::function<Result<>(size_t)>& job) {
    if (count == 1) return job(0);
    TaskGroup group(runtime, width);
    for (size_t index = 0; index < count; index++) {
        TRY(group.start([&job, index] { return job(index); }));
    }
    return group.wait();
}

}  // namespace vmfs
