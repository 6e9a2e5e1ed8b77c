// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/standalone.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <condition_variable>
#include <deque>
#include <map>
#include <thread>
#include <vector>

#include "base/fiber.h"
#include "base/sync.h"

namespace vmfs {

class StandaloneRuntime::PollLoop final : public Loop {
public:
    static inline thread_local PollLoop* current = nullptr;

    explicit PollLoop(Runtime& runtime) : runtime_(runtime) { INVARIANT(wakeup_ >= 0); }

    ~PollLoop() override {
        if (thread_.joinable()) {
            change([&] { keep_running_ = false; });
            thread_.join();
        }
        tell_users_of_end();
        close(wakeup_);
    }

    void start_thread(std::string_view name) {
        keep_running_ = true;
        thread_ = std::thread([this] { run(); });
        pthread_setname_np(thread_.native_handle(), std::string(name.substr(0, 15)).c_str());
    }

    void run() {
        current = this;
        while (run_ready_tasks()) poll_once();
        current = nullptr;
    }

    void spawn(Job job) override {
        change([&] { new_jobs_.push_back(std::move(job)); });
    }
    void watch(int fd, std::shared_ptr<SocketHandler> handler, bool writable) override {
        change([&] { watches_[fd] = {std::move(handler), writable}; });
    }
    void unwatch(int fd) override {
        change([&] { watches_.erase(fd); });
    }

    [[nodiscard]] bool in_task() const { return running_ != nullptr; }

    void make_ready(Fiber* fiber) {
        change([&] { ready_.push_back(fiber); });
    }

    void suspend(Sleeper& sleeper, std::unique_lock<std::mutex>& lock, Instant until) {
        sleeper.task = running_;
        sleeper.home = this;
        const std::pair key(until, &sleeper);
        if (until != forever) timers_.emplace(key, running_);
        lock.unlock();
        running_->yield();
        timers_.erase(key);
        lock.lock();
    }

private:
    struct Watch {
        std::shared_ptr<SocketHandler> handler;
        bool writable = false;
    };

    template <typename Change>
    void change(Change apply) {
        const std::lock_guard lock(mutex_);
        apply();
        if (std::exchange(polling_, false)) eventfd_write(wakeup_, 1);
    }

    // Returns false when the loop is finished.
    bool run_ready_tasks() {
        std::unique_lock lock(mutex_);
        auto fibers = std::exchange(ready_, {});
        auto jobs = std::exchange(new_jobs_, {});
        lock.unlock();
        tasks_ += jobs.size();
        for (Job& job : jobs) fibers.push_back(new Fiber(std::move(job)));
        for (Fiber* fiber : fibers) {
            running_ = fiber;
            fiber->enter();
            running_ = nullptr;
            if (!fiber->ended()) continue;
            delete fiber;
            tasks_--;
        }
        lock.lock();
        return !finished();
    }

    [[nodiscard]] bool finished() const {
        return !keep_running_ && tasks_ == 0 && new_jobs_.empty();
    }

    void poll_once() {
        std::vector<pollfd> fds{{wakeup_, POLLIN, 0}};
        std::vector<std::shared_ptr<SocketHandler>> handlers{nullptr};
        Duration wait = timers_.empty() ? 1h : timers_.begin()->first.first - runtime_.now();
        {
            const std::lock_guard lock(mutex_);
            for (const auto& [fd, watch] : watches_) {
                fds.push_back({fd, static_cast<short>(POLLIN | (watch.writable ? POLLOUT : 0)), 0});
                handlers.push_back(watch.handler);
            }
            polling_ = ready_.empty() && new_jobs_.empty() && !finished();
            if (!polling_ || wait < 0s) wait = 0s;
        }
        const timespec timeout{wait / 1s, (wait % 1s).count()};
        ppoll(fds.data(), fds.size(), &timeout, nullptr);
        {
            const std::lock_guard lock(mutex_);
            polling_ = false;
        }
        eventfd_t wakeups = 0;
        if (fds[0].revents != 0) eventfd_read(wakeup_, &wakeups);
        for (size_t index = 1; index < fds.size(); index++) {
            const int events = fds[index].revents;
            if (events != 0) handlers[index]->on_ready((events & ~POLLOUT) != 0, events & POLLOUT);
        }
        fire_timers();
    }

    void fire_timers() {
        const Instant time = runtime_.now();
        while (!timers_.empty() && timers_.begin()->first.first <= time) {
            const auto timer = timers_.extract(timers_.begin());
            if (timer.key().second->claim()) make_ready(timer.mapped());
        }
    }

    Runtime& runtime_;
    const int wakeup_ = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    std::thread thread_;

    // Only the loop's own thread touches these.
    Fiber* running_ = nullptr;
    size_t tasks_ = 0;
    std::map<std::pair<Instant, Sleeper*>, Fiber*> timers_;

    std::mutex mutex_;  // guards the rest
    std::vector<Fiber*> ready_;
    std::vector<Job> new_jobs_;
    std::map<int, Watch> watches_;
    bool polling_ = false;
    bool keep_running_ = false;
};

class StandaloneRuntime::Workers {
public:
    ~Workers() {
        {
            const std::lock_guard lock(mutex_);
            stopping_ = true;
        }
        arrived_.notify_all();
        for (auto& thread : threads_) thread.join();
    }

    void submit(Job job) {
        const std::lock_guard lock(mutex_);
        queue_.push_back(std::move(job));
        if (queue_.size() > idle_ && threads_.size() < most_threads) {
            threads_.emplace_back([this] { work(); });
        }
        arrived_.notify_one();
    }

private:
    // Above the widest TaskGroup, so that bulk work cannot keep a heartbeat waiting.
    static constexpr size_t most_threads = 128;

    void work() {
        std::unique_lock lock(mutex_);
        while (true) {
            idle_++;
            arrived_.wait(lock, [&] { return stopping_ || !queue_.empty(); });
            idle_--;
            if (queue_.empty()) return;
            const Job job = std::move(queue_.front());
            queue_.pop_front();
            lock.unlock();
            job();
            lock.lock();
        }
    }

    std::mutex mutex_;
    std::condition_variable arrived_;
    std::deque<Job> queue_;
    std::vector<std::thread> threads_;
    size_t idle_ = 0;
    bool stopping_ = false;
};

StandaloneRuntime::StandaloneRuntime()
    : main_loop_(std::make_unique<PollLoop>(*this)), workers_(std::make_unique<Workers>()) {}

StandaloneRuntime::~StandaloneRuntime() = default;

void StandaloneRuntime::run(Job job) {
    main_loop_->spawn(std::move(job));
    main_loop_->run();
}

bool StandaloneRuntime::in_task() {
    return PollLoop::current != nullptr && PollLoop::current->in_task();
}

Loop& StandaloneRuntime::current_loop() {
    INVARIANT(PollLoop::current != nullptr);
    return *PollLoop::current;
}

std::unique_ptr<Loop> StandaloneRuntime::start_loop(std::string_view name) {
    auto loop = std::make_unique<PollLoop>(*this);
    loop->start_thread(name);
    return loop;
}

void StandaloneRuntime::offload(const Job& job) {
    Event done(*this);
    workers_->submit([&] {
        job();
        done.set();
    });
    done.wait();
}

void StandaloneRuntime::suspend(Sleeper& sleeper, std::unique_lock<std::mutex>& lock,
                                Instant until) {
    PollLoop::current->suspend(sleeper, lock, until);
}

void StandaloneRuntime::resume(Sleeper& sleeper) {
    static_cast<PollLoop*>(sleeper.home)->make_ready(static_cast<Fiber*>(sleeper.task));
}

}  // namespace vmfs
