// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/simulator.h"

#include "base/fiber.h"
#include "base/sync.h"

namespace vmfs::sim {

uint64_t Random::next() {
    uint64_t mixed = state_ += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ (mixed >> 30)) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111eb;
    return mixed ^ (mixed >> 31);
}

struct Simulator::Task {
    Fiber fiber;
    Process& process;
    Loop& loop;
};

class Process::TaskLoop final : public Loop {
public:
    explicit TaskLoop(Process& process) : process_(process), idle_(process) {}

    ~TaskLoop() override {
        if (process_.simulator_.running_ == nullptr) return;
        std::unique_lock lock(mutex_);
        idle_.wait_for(lock, [&] { return tasks_ == 0; });
    }

    void spawn(Job job) override {
        tasks_++;
        Job counted = [this, work = std::move(job)]() mutable {
            work();
            work = nullptr;
            const std::lock_guard lock(mutex_);
            if (--tasks_ == 0) idle_.notify_all();
        };
        Simulator& simulator = process_.simulator_;
        simulator.tasks_++;
        simulator.ready_.push_back(new Simulator::Task{Fiber(std::move(counted)), process_, *this});
    }

    // Simulated devices sit above the socket layer.
    void watch(int /*fd*/, std::shared_ptr<SocketHandler> /*handler*/, bool /*writable*/) override {
        INVARIANT(!"a simulated process has sockets");
    }
    void unwatch(int /*fd*/) override { INVARIANT(!"a simulated process has sockets"); }

private:
    Process& process_;
    std::mutex mutex_;
    Condition idle_;
    size_t tasks_ = 0;
};

Process::Process(Simulator& simulator, int drift_ppm)
    : simulator_(simulator),
      drift_ppm_(drift_ppm),
      booted_ago_(simulator.random().between(1h, 1000h)),
      main_loop_(std::make_unique<TaskLoop>(*this)) {}

Process::~Process() = default;

void Process::spawn(Job job) {
    main_loop_->spawn(std::move(job));
}

void Process::freeze(Duration length) {
    frozen_until_ = std::max(frozen_until_, simulator_.elapsed() + length);
}

Instant Process::now() {
    const Duration elapsed = simulator_.elapsed();
    const auto drift = static_cast<__int128>(elapsed.count()) * drift_ppm_ / 1'000'000;
    return Instant(booted_ago_ + elapsed + Duration(static_cast<int64_t>(drift)));
}

int64_t Process::wall_clock() {
    return (now().time_since_epoch() + 1'700'000'000s).count();
}

uint64_t Process::random() {
    return simulator_.random().next();
}

Loop& Process::current_loop() {
    return simulator_.running_->loop;
}

std::unique_ptr<Loop> Process::start_loop(std::string_view /*name*/) {
    return std::make_unique<TaskLoop>(*this);
}

void Process::suspend(Sleeper& sleeper, std::unique_lock<std::mutex>& lock, Instant until) {
    Simulator::Task* task = simulator_.running_;
    sleeper.task = task;
    Simulator::EventKey timer{};
    if (until != forever) {
        const __int128 own = std::max(until - now(), Duration(0)).count();
        const Duration delay(static_cast<int64_t>(own * 1'000'000 / (1'000'000 + drift_ppm_)) + 1);
        timer = simulator_.schedule(simulator_.elapsed() + delay, [this, &sleeper] {
            if (sleeper.claim()) resume(sleeper);
        });
    }
    lock.unlock();
    task->fiber.yield();
    if (until != forever) simulator_.events_.erase(timer);
    lock.lock();
}

void Process::resume(Sleeper& sleeper) {
    simulator_.ready_.push_back(static_cast<Simulator::Task*>(sleeper.task));
}

Simulator::EventKey Simulator::schedule(Duration when, Job action) {
    const EventKey key(when, ++scheduled_);
    events_.emplace(key, std::move(action));
    return key;
}

void Simulator::after(Duration delay, Job action) {
    schedule(elapsed_ + delay, std::move(action));
}

void Simulator::step(Task* task) {
    if (task->process.frozen_until_ > elapsed_) {
        schedule(task->process.frozen_until_, [this, task] { ready_.push_back(task); });
        return;
    }
    running_ = task;
    task->fiber.enter();
    running_ = nullptr;
    if (task->fiber.ended()) {
        delete task;
        tasks_--;
    }
}

bool Simulator::run(Duration limit) {
    const Duration end = elapsed_ + limit;
    while (tasks_ > 0) {
        if (!ready_.empty()) {
            std::swap(ready_[random_.below(ready_.size())], ready_.back());
            Task* task = ready_.back();
            ready_.pop_back();
            step(task);
            continue;
        }
        if (events_.empty() || events_.begin()->first.first > end) return false;
        const auto event = events_.extract(events_.begin());
        elapsed_ = event.key().first;
        event.mapped()();
    }
    return true;
}

void simulate(const std::function<void(Process&)>& job, uint64_t seed) {
    Simulator simulator(seed);
    Process& process = simulator.add_process();
    process.spawn([&] { job(process); });
    const bool finished = simulator.run();
    INVARIANT(finished);
}

}  // namespace vmfs::sim
