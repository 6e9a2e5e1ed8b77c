// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <sys/wait.h>
#include <unistd.h>

#include <cstdio>
#include <functional>

#include "base/error.h"

namespace vmfs {

// Runs each job in a process of its own, after `prepare`. Returns how many failed.
inline uint64_t in_children(uint64_t count, uint64_t jobs, void (*prepare)(),
                            const std::function<void(uint64_t)>& job) {
    uint64_t failed = 0;
    uint64_t running = 0;
    for (uint64_t next = 0; next < count || running > 0;) {
        if (next == count || running == jobs) {
            int status = 0;
            wait(&status);
            failed += status != 0 ? 1 : 0;
            running--;
            continue;
        }
        std::fflush(stdout);
        const pid_t child = fork();
        INVARIANT(child >= 0);
        if (child == 0) {
            prepare();
            job(next);
            std::fflush(stdout);
            _exit(0);
        }
        next++;
        running++;
    }
    return failed;
}

}  // namespace vmfs
