// SPDX-License-Identifier: GPL-2.0-or-later
// Preloaded into istgt, whose connection threads yield and then sleep for a second in every login.
// That is five heartbeats of a test volume. Its other sleeps guard memory, and are left alone.
#define _GNU_SOURCE
#include <sched.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static __thread int has_yielded, has_slept;

int sched_yield(void) {
    has_yielded = 1;
    return (int)syscall(SYS_sched_yield);
}

unsigned sleep(unsigned seconds) {
    struct timespec left = {.tv_sec = has_yielded && !has_slept ? 0 : seconds};
    has_slept = 1;
    return nanosleep(&left, &left) == 0 ? 0 : (unsigned)left.tv_sec;
}
