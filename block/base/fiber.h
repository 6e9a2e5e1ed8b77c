// SPDX-License-Identifier: GPL-2.0-or-later
// A stack of its own for one job, for the runtimes outside QEMU.
#pragma once

#include <boost/context/fiber.hpp>

#include "base/runtime.h"

namespace vmfs {

class Fiber {
public:
    explicit Fiber(Job job);

    // From the scheduler: runs the job until it yields or ends.
    void enter();
    // From the job: goes back to the scheduler.
    void yield();
    [[nodiscard]] bool ended() const { return ended_; }

private:
    // AddressSanitizer must be told of every change of stack.
    struct StackBounds {
        const void* bottom = nullptr;
        size_t size = 0;
    };

    Job job_;
    bool ended_ = false;
    StackBounds own_stack_;
    StackBounds scheduler_stack_;
    boost::context::fiber own_;
    boost::context::fiber scheduler_;
};

}  // namespace vmfs
