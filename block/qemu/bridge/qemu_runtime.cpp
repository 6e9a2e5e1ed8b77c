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
    explicit ContextLoop(AioContext* context) : context_(context) {}

    void spawn(Job job) override {
        const auto entry = [](void* opaque) {
            const std::unique_ptr<Job> owned(static_cast<Job*>(opaque));
            (*owned)();
        };
        vmfs_host_spawn(context_, entry, new Job(std::move(job)));
    }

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
    std::optional<Alarms> alarms_;

private:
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

    void spawn(Job job) override {
        tasks_++;
        ContextLoop::spawn([this, work = std::move(job)]() mutable {
            work();
            work = nullptr;
            tasks_--;
        });
    }

private:
    // Called on the loop's thread, before each poll.
    static bool finished(void* opaque) {
        auto* loop = static_cast<ThreadLoop*>(opaque);
        last_loop = {vmfs_host_context(), loop};
        if (!loop->stopping_ || loop->tasks_ > 0) return false;
        loop->alarms_.reset();
        return true;
    }

    std::atomic<bool> stopping_{false};
    std::atomic<size_t> tasks_{0};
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
            const auto [entry, added] = borrowed_.try_emplace(context, context);
            if (added) vmfs_host_keep_context(context);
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
