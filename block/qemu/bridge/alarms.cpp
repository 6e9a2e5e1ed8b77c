// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/alarms.h"

#include <algorithm>

#include "qemu/bridge/qemu_runtime.h"

namespace vmfs::qemu {

Alarms::Alarm::Alarm(Alarms& alarms, Sleeper& sleeper, Duration delay)
    : sleeper_(sleeper), due_(vmfs_host_clock() + std::max(delay, 0ns).count()) {
    auto& waiting = alarms.waiting_;
    const auto earlier = std::find_if(waiting.rbegin(), waiting.rend(),
                                      [&](const Alarm& other) { return other.due_ <= due_; });
    waiting.insert(earlier.base(), *this);
    alarms.ring_by(due_);
}

Alarms::Alarms(AioContext* context)
    : timer_(vmfs_host_new_timer(
          context, [](void* self) { static_cast<Alarms*>(self)->ring(); }, this)) {}

void Alarms::ring_by(int64_t due) {
    if (due < set_for_) vmfs_host_set_timer(timer_, set_for_ = due);
}

void Alarms::ring() {
    set_for_ = INT64_MAX;
    const int64_t now = vmfs_host_clock();
    while (!waiting_.empty() && waiting_.front().due_ <= now) {
        Sleeper& sleeper = waiting_.front().sleeper_;
        waiting_.pop_front();
        if (sleeper.claim()) runtime().resume(sleeper);
    }
    if (!waiting_.empty()) ring_by(waiting_.front().due_);
}

}  // namespace vmfs::qemu
