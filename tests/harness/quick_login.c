// SPDX-License-Identifier: GPL-2.0-or-later
// Preloaded into istgt, which sleeps for a second as it starts, and again after a yield in every
// login. That is five heartbeats of a test volume. Its other sleeps guard memory, and are kept.
#include <pthread.h>
#include <sched.h>
#include <time.h>
#include <unistd.h>

static _Atomic int anyone_has_yielded;
static _Thread_local int has_yielded, has_slept;

int pthread_yield(void) {
    anyone_has_yielded = has_yielded = 1;
    return sched_yield();
}

// A login cancels the threads of earlier connections with its ISID, if three are left, and istgt
// may then hang. Each is left for a second, so it is these quick logins that pile them up.
int pthread_cancel(pthread_t thread) {
    (void)thread;
    return 0;
}

unsigned sleep(unsigned seconds) {
    struct timespec left = {.tv_sec = seconds};
    if (!anyone_has_yielded || (has_yielded && !has_slept)) left = (struct timespec){0, 1000000};
    has_slept = 1;
    return nanosleep(&left, &left) == 0 ? 0 : (unsigned)left.tv_sec;
}
