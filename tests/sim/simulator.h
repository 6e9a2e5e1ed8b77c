// SPDX-License-Identifier: GPL-2.0-or-later
// The deterministic runtime: any number of processes in one thread, on virtual
// time. All choice comes from one seed, so a run can be replayed exactly.
#pragma once

#include <deque>
#include <map>
#include <vector>

#include "base/runtime.h"

namespace vmfs {
class Fiber;
}

namespace vmfs::sim {

// SplitMix64: unlike <random>'s distributions, it is the same in every library.
class Random {
public:
    explicit Random(uint64_t seed) : state_(seed) {}
    uint64_t next();
    uint64_t below(uint64_t limit) { return next() % limit; }
    // Both ends are included.
    uint64_t between(uint64_t low, uint64_t high) { return low + below(high - low + 1); }
    Duration between(Duration low, Duration high) {
        return Duration(between(static_cast<uint64_t>(low.count()), high.count()));
    }
    bool one_in(uint64_t count) { return below(count) == 0; }

private:
    uint64_t state_;
};

class Simulator;

// One program on one machine, with a clock of its own.
class Process final : public Runtime {
public:
    // Its clock runs `drift_ppm` millionths faster than true time.
    Process(Simulator& simulator, int drift_ppm);
    ~Process() override;

    void spawn(Job job);
    // None of its tasks runs for this long, as under SIGSTOP.
    void freeze(Duration length);

    Instant now() override;
    int64_t wall_clock() override;
    uint64_t random() override;
    bool in_task() override { return true; }
    Loop& current_loop() override;
    std::unique_ptr<Loop> start_loop(std::string_view name) override;
    void offload(const Job& job) override { job(); }
    void suspend(Sleeper& sleeper, std::unique_lock<std::mutex>& lock, Instant until) override;
    void resume(Sleeper& sleeper) override;

private:
    friend class Simulator;
    class TaskLoop;

    Simulator& simulator_;
    const int drift_ppm_;
    const Duration booted_ago_;
    Duration frozen_until_{};
    std::unique_ptr<TaskLoop> main_loop_;
};

class Simulator {
public:
    explicit Simulator(uint64_t seed) : random_(seed) {}

    Process& add_process(int drift_ppm = 0) { return processes_.emplace_back(*this, drift_ppm); }

    // Runs until every task has ended. Returns false if some wait for ever, or are
    // still at work after `limit` of virtual time.
    [[nodiscard]] bool run(Duration limit = 24h);

    // Calls `action` outside any task, so it must not wait.
    void after(Duration delay, Job action);

    // True time since the start.
    [[nodiscard]] Duration elapsed() const { return elapsed_; }
    Random& random() { return random_; }

private:
    friend class Process;
    struct Task;
    using EventKey = std::pair<Duration, uint64_t>;

    EventKey schedule(Duration when, Job action);
    void step(Task* task);

    Random random_;
    Duration elapsed_{};
    uint64_t scheduled_ = 0;
    std::map<EventKey, Job> events_;
    std::vector<Task*> ready_;
    Task* running_ = nullptr;
    size_t tasks_ = 0;
    std::deque<Process> processes_;
};

// Runs `job` as the first task of a new simulator, and aborts if it cannot finish.
void simulate(const std::function<void(Process&)>& job, uint64_t seed = 1);

}  // namespace vmfs::sim
