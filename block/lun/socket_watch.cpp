// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/socket_watch.h"

#include <algorithm>
#include <utility>

namespace vmfs {

void SocketWatch::start(int fd, std::weak_ptr<SocketHandler> handler,
                        std::weak_ptr<Loop::User> user) {
    fd_ = fd;
    handler_ = std::move(handler);
    user_ = std::move(user);
}

void SocketWatch::stop() {
    for (const Entry& entry : std::exchange(entries_, {})) {
        if (entry.is_watching) entry.loop->unwatch(fd_);
    }
    fd_ = -1;
}

SocketWatch::Entry& SocketWatch::entry_of(Loop& loop) {
    const auto known = std::ranges::find(entries_, &loop, &Entry::loop);
    if (known != entries_.end()) return *known;
    loop.add_user(user_);
    return entries_.emplace_back(Entry{&loop});
}

void SocketWatch::watch(Entry& entry) {
    entry.is_watching = true;
    entry.loop->watch(fd_, handler_.lock(), writable_);
}

void SocketWatch::begin_wait(Loop& loop) {
    if (fd_ < 0) return;
    Entry& entry = entry_of(loop);
    entry.waits++;
    if (!entry.is_watching) watch(entry);
}

void SocketWatch::end_wait(Loop& loop) {
    if (fd_ >= 0) entry_of(loop).waits--;
}

bool SocketWatch::has_other_waiter(const Loop& loop) const {
    return std::ranges::any_of(
        entries_, [&](const Entry& entry) { return entry.loop != &loop && entry.waits > 0; });
}

bool SocketWatch::step_back(Loop& loop) {
    const auto entry = std::ranges::find(entries_, &loop, &Entry::loop);
    if (entry == entries_.end() || entry->waits > 0 || !has_other_waiter(loop)) return false;
    if (std::exchange(entry->is_watching, false)) loop.unwatch(fd_);
    return true;
}

void SocketWatch::set_writable(bool writable) {
    if (std::exchange(writable_, writable) == writable) return;
    for (Entry& entry : entries_) {
        if (entry.is_watching) watch(entry);
    }
}

bool SocketWatch::forget(Loop& loop) {
    const auto entry = std::ranges::find(entries_, &loop, &Entry::loop);
    if (entry == entries_.end()) return true;
    if (entry->is_watching) loop.unwatch(fd_);
    entries_.erase(entry);
    if (entries_.empty()) return false;
    if (std::ranges::none_of(entries_, &Entry::is_watching)) watch(entries_.front());
    return true;
}

}  // namespace vmfs
