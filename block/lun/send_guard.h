// SPDX-License-Identifier: GPL-2.0-or-later
// Puts the lease check in front of each of libiscsi's system calls.
//
// One call into libiscsi sends its whole queue, a header and then the data for each
// command. A stop signal takes effect between two system calls, so a process that was
// frozen there would go on sending when it woke, long after its check. libiscsi has no
// hook for this, so the program has its own send() and writev(), which pass straight on
// to the C library's unless this thread is inside a SendGuard.
#pragma once

#include "base/runtime.h"

namespace vmfs {

class SendGuard {
public:
    // While it lives, this thread's writes to `fd` fail from `deadline` on.
    SendGuard(Runtime& runtime, int fd, Instant deadline);
    SendGuard(const SendGuard&) = delete;
    SendGuard& operator=(const SendGuard&) = delete;
    ~SendGuard();

    [[nodiscard]] bool covers(int fd) const { return fd == fd_; }
    [[nodiscard]] bool has_expired() const { return runtime_.now() >= deadline_; }

private:
    Runtime& runtime_;
    const int fd_;
    const Instant deadline_;
};

}  // namespace vmfs
