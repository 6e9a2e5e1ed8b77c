// SPDX-License-Identifier: GPL-2.0-or-later
// The core's only window on time, tasks, threads, descriptors and randomness.
//
// Core code is straight-line code that runs in tasks (stackful coroutines). A
// task stays on the loop that it was spawned on; different loops may be different
// threads. There are three runtimes: QEMU's, the standalone one and the simulator.
//
// A task must not wait inside a catch block, while it holds a std::mutex (other
// than through Condition), or while it keeps the address of a thread_local.
// Woken tasks run in no particular order.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <string_view>
#include <vector>

namespace vmfs {

using namespace std::chrono_literals;

using Duration = std::chrono::nanoseconds;

// Never steps, counts suspend, and means nothing on another machine.
struct BootClock {
    using duration = Duration;
};
using Instant = std::chrono::time_point<BootClock, Duration>;
inline constexpr Instant forever = Instant::max();

using Job = std::function<void()>;

class SocketHandler {
public:
    virtual ~SocketHandler() = default;
    // Runs on the loop's thread, outside any task, so it must not wait.
    virtual void on_ready(bool readable, bool writable) = 0;
};

// All of its methods may be called from any thread.
class Loop {
public:
    // Keeps a pointer to a loop that it may outlive.
    class User {
    public:
        virtual ~User() = default;
        // Called once the loop has no tasks left. It must not wait.
        virtual void on_loop_end(Loop& loop) = 0;
    };

    virtual ~Loop() = default;

    void add_user(std::weak_ptr<User> user);
    // Whether the user made this thread to carry requests, as QEMU's IOThreads are.
    [[nodiscard]] virtual bool is_io_thread() const { return false; }

    // The job starts later, as a new task on this loop.
    virtual void spawn(Job job) = 0;

    // Starts or changes a watch; readability is always watched.
    virtual void watch(int fd, std::shared_ptr<SocketHandler> handler, bool writable) = 0;
    // The handler may still get one call that was already under way.
    virtual void unwatch(int fd) = 0;

protected:
    void tell_users_of_end();

private:
    std::mutex users_mutex_;
    std::vector<std::weak_ptr<User>> users_;
};

// One wait of one task. Whoever claims it first, a waker or the timer, ends the wait.
struct Sleeper {
    std::atomic<bool> claimed{false};
    void* task = nullptr;  // these two belong to the runtime
    void* home = nullptr;

    bool claim() { return !claimed.exchange(true, std::memory_order_acq_rel); }
};

class Runtime {
public:
    virtual ~Runtime() = default;

    virtual Instant now() = 0;
    // Nanoseconds since 1970, for people to read. No decision may rest on it.
    virtual int64_t wall_clock() = 0;
    virtual uint64_t random() = 0;

    // False on a plain thread, which can wait (it blocks) but can do no I/O.
    virtual bool in_task() = 0;
    virtual Loop& current_loop() = 0;
    // A loop with a thread of its own. Destroying it waits for its tasks to end.
    virtual std::unique_ptr<Loop> start_loop(std::string_view name) = 0;

    // Runs blocking or CPU-heavy work on a worker thread, and waits for it.
    virtual void offload(const Job& job) = 0;

    // The two halves of Condition; other code uses sync.h. suspend() drops the lock
    // while it waits. resume() needs that lock and a successful claim.
    virtual void suspend(Sleeper& sleeper, std::unique_lock<std::mutex>& lock, Instant until) = 0;
    virtual void resume(Sleeper& sleeper) = 0;

    void sleep_until(Instant until);
    void sleep(Duration length) { sleep_until(now() + length); }
    // Uniform in [0, limit).
    uint64_t random_below(uint64_t limit) { return random() % limit; }
    // Between half of `length` and all of it, so that rivals fall out of step.
    Duration jittered(Duration length);
};

// The operating system's clocks and randomness, for the runtimes that are real.
class SystemRuntime : public Runtime {
public:
    Instant now() final;
    int64_t wall_clock() final;
    uint64_t random() final;
};

}  // namespace vmfs
