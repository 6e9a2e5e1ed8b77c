// SPDX-License-Identifier: GPL-2.0-or-later
// Decides which loops watch a socket that several of them use.
//
// Each loop that waits for an answer watches, so none depends on another that may be busy or
// blocked. A loop that waits for nothing stops watching when it is woken for another's sake. So a
// loop that has the socket to itself never changes its watch, and wakes no other thread.
#pragma once

#include <vector>

#include "base/runtime.h"

namespace vmfs {

// Its owner's lock guards it.
class SocketWatch {
public:
    // `user` passes the end of a loop on to forget().
    void start(int fd, std::weak_ptr<SocketHandler> handler, std::weak_ptr<Loop::User> user);
    void stop();

    void begin_wait(Loop& loop);
    void end_wait(Loop& loop);
    [[nodiscard]] bool is_shared() const { return entries_.size() > 1; }
    [[nodiscard]] bool has_other_waiter(const Loop& loop) const;
    // For a loop that the socket has woken. Returns whether it leaves the work to another.
    bool step_back(Loop& loop);

    void set_writable(bool writable);
    // Returns false if no loop is left to watch.
    bool forget(Loop& loop);

private:
    struct Entry {
        Loop* loop;
        unsigned waits = 0;
        bool is_watching = false;
    };

    Entry& entry_of(Loop& loop);
    void watch(Entry& entry);

    int fd_ = -1;
    bool writable_ = true;
    std::weak_ptr<SocketHandler> handler_;
    std::weak_ptr<Loop::User> user_;
    std::vector<Entry> entries_;
};

}  // namespace vmfs
