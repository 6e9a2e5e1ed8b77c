// SPDX-License-Identifier: GPL-2.0-or-later
// The runtime of programs that are not QEMU: fibers on poll loops.
#pragma once

#include "base/runtime.h"

namespace vmfs {

class StandaloneRuntime final : public SystemRuntime {
public:
    StandaloneRuntime();
    ~StandaloneRuntime() override;

    // Runs `job` as a task on the calling thread, until it and every task spawned
    // on that loop have ended. One thread at a time may do so.
    void run(Job job);

    bool in_task() override;
    Loop& current_loop() override;
    std::unique_ptr<Loop> start_loop(std::string_view name) override;
    void offload(const Job& job) override;
    void suspend(Sleeper& sleeper, std::unique_lock<std::mutex>& lock, Instant until) override;
    void resume(Sleeper& sleeper) override;

private:
    class PollLoop;
    class Workers;
    std::unique_ptr<PollLoop> main_loop_;
    std::unique_ptr<Workers> workers_;
};

}  // namespace vmfs
