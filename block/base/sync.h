// SPDX-License-Identifier: GPL-2.0-or-later
// Ways for tasks to wait for each other. All of them work across loops.
#pragma once

#include <optional>

#include "base/error.h"
#include "base/runtime.h"

namespace vmfs {

// A condition variable for tasks and plain threads. Every call needs the one
// std::mutex that guards the awaited state, notifications too.
class Condition {
public:
    explicit Condition(Runtime& runtime) : runtime_(runtime) {}
    Condition(const Condition&) = delete;
    Condition& operator=(const Condition&) = delete;

    // Returns on a notification or at `until`; the caller looks at its state again.
    void wait(std::unique_lock<std::mutex>& lock, Instant until = forever);

    // Returns false if `until` came first.
    template <typename Ready>
    bool wait_for(std::unique_lock<std::mutex>& lock, Ready ready, Instant until = forever) {
        while (!ready()) {
            if (until != forever && runtime_.now() >= until) return false;
            wait(lock, until);
        }
        return true;
    }

    void notify_one();
    void notify_all();

private:
    struct Waiter;
    bool wake_first();
    void unlink(Waiter& waiter);

    Runtime& runtime_;
    Waiter* first_ = nullptr;
    Waiter* last_ = nullptr;
};

// Is set once, and stays set.
class Event {
public:
    explicit Event(Runtime& runtime) : changed_(runtime) {}
    void set();
    [[nodiscard]] bool is_set();
    // Returns false if `until` came first.
    bool wait(Instant until = forever);

private:
    std::mutex mutex_;
    Condition changed_;
    bool set_ = false;
};

// A lock that may be held across waits; use it with std::unique_lock or
// std::shared_lock. Exclusive takers go in order of arrival, ahead of new sharers.
class TaskMutex {
public:
    explicit TaskMutex(Runtime& runtime) : changed_(runtime) {}
    void lock();
    bool try_lock();
    void unlock();
    void lock_shared();
    void unlock_shared();
    // Returns false if `until` came first.
    bool try_lock_shared_until(Instant until);

private:
    std::mutex mutex_;
    Condition changed_;
    unsigned sharers_ = 0;
    uint64_t next_ticket_ = 0;
    uint64_t serving_ = 0;  // equals next_ticket_ when no exclusive taker holds or waits
};

// Runs jobs side by side on the caller's loop, at most `width` at once. It waits
// for them before it dies, so they may refer to whatever was declared before it.
class TaskGroup {
public:
    TaskGroup(Runtime& runtime, unsigned width)
        : runtime_(runtime), width_(width), ended_(runtime) {}
    ~TaskGroup() { (void)wait(); }

    // Waits for room. Once a job has failed, returns that failure and starts nothing.
    Result<> start(std::function<Result<>()> job);
    // Waits for every job, and returns the first failure.
    Result<> wait();

private:
    Runtime& runtime_;
    const unsigned width_;
    std::mutex mutex_;
    Condition ended_;
    unsigned running_ = 0;
    Result<> outcome_;
};

// Calls job(0) to job(count - 1), at most `width` at once, and stops at a failure.
Result<> for_each_parallel(Runtime& runtime, size_t count, unsigned width,
                           const std::function<Result<>(size_t)>& job);

// Runs `job` as a task on `loop`, and returns its result.
template <typename Function>
auto run_on(Runtime& runtime, Loop& loop, Function job) -> decltype(job()) {
    std::optional<decltype(job())> result;
    Event done(runtime);
    loop.spawn([&] {
        result.emplace(job());
        done.set();
    });
    done.wait();
    return std::move(*result);
}

// Runs a function when it goes out of scope.
template <typename Function>
class Finally {
public:
    explicit Finally(Function function) : function_(std::move(function)) {}
    Finally(const Finally&) = delete;
    Finally& operator=(const Finally&) = delete;
    ~Finally() { function_(); }

private:
    Function function_;
};

}  // namespace vmfs
