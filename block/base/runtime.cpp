// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/runtime.h"

#include <sys/random.h>

#include <cerrno>
#include <ctime>

#include "base/error.h"
#include "base/sync.h"

namespace vmfs {
namespace {

Duration read_clock(clockid_t clock) {
    timespec time{};
    clock_gettime(clock, &time);
    return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

}  // namespace

void Loop::add_user(std::weak_ptr<User> user) {
    const std::lock_guard lock(users_mutex_);
    std::erase_if(users_, [&](const std::weak_ptr<User>& known) {
        return known.expired() || (!known.owner_before(user) && !user.owner_before(known));
    });
    users_.push_back(std::move(user));
}

void Loop::tell_users_of_end() {
    std::unique_lock lock(users_mutex_);
    const auto users = std::exchange(users_, {});
    lock.unlock();
    for (const auto& known : users) {
        if (const auto user = known.lock()) user->on_loop_end(*this);
    }
}

void Runtime::sleep_until(Instant until) {
    std::mutex mutex;
    std::unique_lock lock(mutex);
    Condition nobody(*this);
    do {
        nobody.wait(lock, until);
    } while (now() < until);
}

Duration Runtime::jittered(Duration length) {
    const auto half = length.count() / 2;
    return Duration(half + static_cast<int64_t>(random_below(half + 1)));
}

Instant SystemRuntime::now() {
    return Instant(read_clock(CLOCK_BOOTTIME));
}

int64_t SystemRuntime::wall_clock() {
    return read_clock(CLOCK_REALTIME).count();
}

uint64_t SystemRuntime::random() {
    uint64_t value = 0;
    while (getrandom(&value, sizeof value, 0) != sizeof value) INVARIANT(errno == EINTR);
    return value;
}

}  // namespace vmfs
