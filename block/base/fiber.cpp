// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/fiber.h"

#include <boost/context/protected_fixedsize_stack.hpp>
#include <vector>

// Weak, so that they are null in a program without AddressSanitizer.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" {
[[gnu::weak]] void __sanitizer_start_switch_fiber(void**, const void*, size_t);
[[gnu::weak]] void __sanitizer_finish_switch_fiber(void*, const void**, size_t*);
[[gnu::weak]] void __asan_unpoison_memory_region(const volatile void*, size_t);
}
// NOLINTEND(bugprone-reserved-identifier)

namespace vmfs {
namespace {

namespace context = boost::context;

constexpr size_t stack_bytes = size_t{512} * 1024;
constexpr size_t most_spare_stacks = 1024;

// Mapping a stack costs more than most tasks do, so each thread keeps its spares.
class StackPool {
public:
    ~StackPool() {
        for (auto& stack : spare_) system_.deallocate(stack);
    }

    context::stack_context take() {
        if (spare_.empty()) return system_.allocate();
        const auto stack = spare_.back();
        spare_.pop_back();
        return stack;
    }

    void give(context::stack_context stack) {
        if (__asan_unpoison_memory_region != nullptr) {
            // A fiber's outermost frames never return, so they stay poisoned.
            constexpr size_t outermost = 8192;
            __asan_unpoison_memory_region(static_cast<char*>(stack.sp) - outermost, outermost);
        }
        if (spare_.size() < most_spare_stacks) {
            spare_.push_back(stack);
        } else {
            system_.deallocate(stack);
        }
    }

private:
    context::protected_fixedsize_stack system_{stack_bytes};
    std::vector<context::stack_context> spare_;
};

thread_local StackPool stack_pool;

struct ReturnToPool {
    static void deallocate(context::stack_context& stack) { stack_pool.give(stack); }
};

void leave_stack(void** saved, const void* next_bottom, size_t next_size) {
    if (__sanitizer_start_switch_fiber != nullptr) {
        __sanitizer_start_switch_fiber(saved, next_bottom, next_size);
    }
}

void arrive_on_stack(void* saved, const void** last_bottom, size_t* last_size) {
    if (__sanitizer_finish_switch_fiber != nullptr) {
        __sanitizer_finish_switch_fiber(saved, last_bottom, last_size);
    }
}

}  // namespace

Fiber::Fiber(Job job) : job_(std::move(job)) {
    const context::stack_context stack = stack_pool.take();
    own_stack_ = {static_cast<char*>(stack.sp) - stack.size, stack.size};
    own_ = context::fiber(std::allocator_arg, context::preallocated(stack.sp, stack.size, stack),
                          ReturnToPool(), [this](context::fiber&& scheduler) {
                              arrive_on_stack(nullptr, &scheduler_stack_.bottom,
                                              &scheduler_stack_.size);
                              scheduler_ = std::move(scheduler);
                              job_();
                              job_ = nullptr;  // destructors of its captures may still wait
                              ended_ = true;
                              leave_stack(nullptr, scheduler_stack_.bottom, scheduler_stack_.size);
                              return std::move(scheduler_);
                          });
}

void Fiber::enter() {
    void* saved = nullptr;
    leave_stack(&saved, own_stack_.bottom, own_stack_.size);
    own_ = std::move(own_).resume();
    arrive_on_stack(saved, nullptr, nullptr);
}

void Fiber::yield() {
    void* saved = nullptr;
    leave_stack(&saved, scheduler_stack_.bottom, scheduler_stack_.size);
    scheduler_ = std::move(scheduler_).resume();
    arrive_on_stack(saved, &scheduler_stack_.bottom, &scheduler_stack_.size);
}

}  // namespace vmfs
