/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the C++ core needs from QEMU: coroutines, AioContexts and child nodes.
 * This header includes none of QEMU's, which do not compile as C++.
 */
#ifndef VMFS_QEMU_HOST_H
#define VMFS_QEMU_HOST_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

#ifdef __cplusplus
extern "C" {
#endif

struct AioContext;
struct BdrvChild;
struct Coroutine;
struct QEMUTimer;
struct VmfsHostThread;

typedef void VmfsHostCallback(void *opaque);

/* The running coroutine, or NULL. */
struct Coroutine *vmfs_host_coroutine(void);
struct AioContext *vmfs_host_context(void);
/* Whether @ctx is the main loop's. */
bool vmfs_host_is_main_context(struct AioContext *ctx);
/*
 * Keeps the calling IOThread's context. When the thread ends, it calls @ended,
 * and lets the context go if that returns true.
 */
void vmfs_host_keep_context(bool (*ended)(struct AioContext *ctx));

void vmfs_host_spawn(struct AioContext *ctx, VmfsHostCallback *entry,
                     void *opaque);
void vmfs_host_defer(struct AioContext *ctx, VmfsHostCallback *cb,
                     void *opaque);
void vmfs_host_wake(struct AioContext *ctx, struct Coroutine *co);
void vmfs_host_yield(void);
void vmfs_host_watch(struct AioContext *ctx, int fd, VmfsHostCallback *readable,
                     VmfsHostCallback *writable, void *opaque);
void vmfs_host_offload(VmfsHostCallback *cb, void *opaque);

/* Timers run on this clock, in nanoseconds. */
int64_t vmfs_host_clock(void);
struct QEMUTimer *vmfs_host_new_timer(struct AioContext *ctx,
                                      VmfsHostCallback *expired, void *opaque);
void vmfs_host_set_timer(struct QEMUTimer *timer, int64_t when);
void vmfs_host_free_timer(struct QEMUTimer *timer);

/* A thread that polls its own AioContext until @finished returns true. */
struct VmfsHostThread *vmfs_host_start_thread(const char *name,
                                              bool (*finished)(void *opaque),
                                              void *opaque);
struct AioContext *vmfs_host_thread_context(struct VmfsHostThread *thread);
void vmfs_host_join_thread(struct VmfsHostThread *thread);

/* Prints a warning, to the monitor if a command is running. */
void vmfs_host_warn(const char *message);

/*
 * I/O on a child node, from a coroutine whose request holds the graph's read
 * lock. Each returns a negative errno on failure.
 */
typedef struct VmfsHostVector {
    const struct iovec *parts;
    int count;
    size_t bytes;
} VmfsHostVector;

int64_t vmfs_host_child_size(struct BdrvChild *child);
int vmfs_host_child_read(struct BdrvChild *child, int64_t offset,
                         VmfsHostVector data);
int vmfs_host_child_write(struct BdrvChild *child, int64_t offset,
                          VmfsHostVector data, bool fua);
int vmfs_host_child_write_zeroes(struct BdrvChild *child, int64_t offset,
                                 int64_t bytes, bool may_unmap);
int vmfs_host_child_discard(struct BdrvChild *child, int64_t offset,
                            int64_t bytes);
int vmfs_host_child_flush(struct BdrvChild *child);
int vmfs_host_child_truncate(struct BdrvChild *child, int64_t size);
/* Returns the length of the first run. */
int64_t vmfs_host_child_status(struct BdrvChild *child, int64_t offset,
                               int64_t bytes, bool *zeros, bool *allocated);

#ifdef __cplusplus
}
#endif

#endif
