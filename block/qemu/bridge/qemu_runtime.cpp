// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/qemu_runtime.h"

#include <algorithm>
#include <map>
#include <optional>
#include <string>

#include "qemu/bridge/alarms.h"
#include "qemu/host.h"

namespace vmfs::qemu {
namespace {

class ContextLoop : public Loop {
public:
    explicit ContextLoop(AioContext* context, bool is_io_thread = false)
        : context_(context), is_io_thread_(is_io_thread) {}

    [[nodiscard]] bool is_io_thread() const override { return is_io_thread_; }

    void spawn(Job job) override {
        struct Task {
            ContextLoop& loop;
            Job job;
        };
        const auto entry = [](void* opaque) {
            std::unique_ptr<Task> task(static_cast<Task*>(opaque));
            ContextLoop& loop = task->loop;
            task->job();
            task.reset();
            loop.tasks_--;
        };
        tasks_++;
        vmfs_host_spawn(context_, entry, new Task{*this, std::move(job)});
    }

    // On the loop's thread, which polls no more if this returns true. It does unless a task is
    // left.
    bool end() {
        if (tasks_ > 0) return false;
        tell_users_of_end();
        alarms_.reset();
        return true;
    }
    using Loop::tell_users_of_end;

    void watch(int fd, std::shared_ptr<SocketHandler> handler, bool writable) override {
        const auto on_read = [](void* to) {
            static_cast<SocketHandler*>(to)->on_ready(true, false);
        };
        const auto on_write = [](void* to) {
            static_cast<SocketHandler*>(to)->on_ready(false, true);
        };
        const std::lock_guard lock(mutex_);
        vmfs_host_watch(context_, fd, on_read, writable ? +on_write : nullptr, handler.get());
        handlers_[fd] = std::move(handler);
    }

    void unwatch(int fd) override {
        const std::lock_guard lock(mutex_);
        auto watched = handlers_.extract(fd);
        if (!watched) return;
        vmfs_host_watch(context_, fd, nullptr, nullptr, nullptr);
        // The loop's thread may be about to call the handler, so that thread drops it.
        using Owner = std::shared_ptr<SocketHandler>;
        vmfs_host_defer(
            context_, [](void* owner) { delete static_cast<Owner*>(owner); },
            new Owner(std::move(watched.mapped())));
    }

    // For the loop's own tasks.
    Alarms& alarms() {
        if (!alarms_) alarms_.emplace(context_);
        return *alarms_;
    }

protected:
    AioContext* context_;

private:
    const bool is_io_thread_;
    std::atomic<size_t> tasks_{0};
    std::optional<Alarms> alarms_;
    std::mutex mutex_;
    std::map<int, std::shared_ptr<SocketHandler>> handlers_;
};

// The loop that this thread used last. A thread serves one context, except that
// whoever holds QEMU's big lock serves the main one.
struct LastLoop {
    AioContext* context = nullptr;
    ContextLoop* loop = nullptr;
};
thread_local LastLoop last_loop;

class ThreadLoop final : public ContextLoop {
public:
    explicit ThreadLoop(std::string_view name) : ContextLoop(nullptr) {
        thread_ = vmfs_host_start_thread(std::string(name).c_str(), finished, this);
        context_ = vmfs_host_thread_context(thread_);
    }

    ~ThreadLoop() override {
        stopping_ = true;
        vmfs_host_join_thread(thread_);
    }

private:
    // Called on the loop's thread, before each poll.
    static bool finished(void* opaque) {
        auto* loop = static_cast<ThreadLoop*>(opaque);
        last_loop = {vmfs_host_context(), loop};
        return loop->stopping_ && loop->end();
    }

    std::atomic<bool> stopping_{false};
    VmfsHostThread* thread_;
};

class QemuRuntime final : public SystemRuntime {
public:
    bool in_task() override { return vmfs_host_coroutine() != nullptr; }

    // Not inlined, so that no caller keeps the thread_local's address across a yield.
    [[gnu::noinline]] ContextLoop& current_loop() override {
        AioContext* context = vmfs_host_context();
        if (last_loop.context != context) {
            const std::lock_guard lock(mutex_);
            const bool is_io_thread = !vmfs_host_is_main_context(context);
            const auto [entry, added] = borrowed_.try_emplace(context, context, is_io_thread);
            if (added && is_io_thread) vmfs_host_keep_context(give_back);
            last_loop = {context, &entry->second};
        }
        return *last_loop.loop;
    }

    std::unique_ptr<Loop> start_loop(std::string_view name) override {
        return std::make_unique<ThreadLoop>(name);
    }

    void offload(const Job& job) override {
        vmfs_host_offload([](void* opaque) { (*static_cast<Job*>(opaque))(); },
                          const_cast<Job*>(&job));
    }

    void suspend(Sleeper& sleeper, std::unique_lock<std::mutex>& lock, Instant until) override {
        sleeper.task = vmfs_host_coroutine();
        sleeper.home = vmfs_host_context();
        std::optional<Alarms::Alarm> alarm;
        if (until != forever) alarm.emplace(current_loop().alarms(), sleeper, until - now());
        lock.unlock();
        vmfs_host_yield();
        lock.lock();
    }

    void resume(Sleeper& sleeper) override {
        vmfs_host_wake(static_cast<AioContext*>(sleeper.home),
                       static_cast<Coroutine*>(sleeper.task));
    }

private:
    // For an IOThread that is ending. A task that it has left behind keeps the loop for good.
    static bool give_back(AioContext* context) {
        auto& self = static_cast<QemuRuntime&>(runtime());
        ContextLoop& loop = self.current_loop();
        if (!loop.end()) {
            loop.tell_users_of_end();
            return false;
        }
        last_loop = {};
        const std::lock_guard lock(self.mutex_);
        self.borrowed_.erase(context);
        return true;
    }

    std::mutex mutex_;
    std::map<AioContext*, ContextLoop> borrowed_;  // QEMU's own contexts
};

}  // namespace

Runtime& runtime() {
    // Never destroyed: our threads may still run while QEMU exits.
    static auto* const instance = new QemuRuntime;
    return *instance;
}

}  // namespace vmfs::qemu
