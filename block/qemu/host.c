/* SPDX-License-Identifier: GPL-2.0-or-later */
/* QEMU's side of host.h. */

#include "qemu/osdep.h"
#include "block/aio.h"
#include "block/block-io.h"
#include "block/block_int.h"
#include "block/thread-pool.h"
#include "qapi/error.h"
#include "qemu/coroutine.h"
#include "qemu/error-report.h"
#include "qemu/notify.h"
#include "qemu/rcu.h"
#include "host.h"

typedef struct VmfsHostThread {
    QemuThread thread;
    AioContext *ctx;
    bool (*finished)(void *opaque);
    void *opaque;
} VmfsHostThread;

typedef struct VmfsHostKeptContext {
    Notifier notifier;
    AioContext *ctx;
    bool (*ended)(AioContext *ctx);
} VmfsHostKeptContext;

typedef struct VmfsHostWork {
    VmfsHostCallback *cb;
    void *opaque;
} VmfsHostWork;

Coroutine *vmfs_host_coroutine(void)
{
    return qemu_in_coroutine() ? qemu_coroutine_self() : NULL;
}

AioContext *vmfs_host_context(void)
{
    return qemu_get_current_aio_context();
}

bool vmfs_host_is_main_context(AioContext *ctx)
{
    return ctx == qemu_get_aio_context();
}

static void vmfs_host_thread_ended(Notifier *notifier, void *data)
{
    VmfsHostKeptContext *kept =
        container_of(notifier, VmfsHostKeptContext, notifier);

    if (kept->ended(kept->ctx)) {
        /* An AioContext must not be freed with one-shot BHs pending. */
        aio_bh_poll(kept->ctx);
        aio_context_unref(kept->ctx);
    }
    g_free(kept);
}

void vmfs_host_keep_context(bool (*ended)(AioContext *ctx))
{
    VmfsHostKeptContext *kept = g_new0(VmfsHostKeptContext, 1);

    kept->notifier.notify = vmfs_host_thread_ended;
    kept->ctx = qemu_get_current_aio_context();
    kept->ended = ended;
    aio_context_ref(kept->ctx);
    qemu_thread_atexit_add(&kept->notifier);
}

void vmfs_host_spawn(AioContext *ctx, VmfsHostCallback *entry, void *opaque)
{
    aio_co_schedule(ctx, qemu_coroutine_create(entry, opaque));
}

void vmfs_host_defer(AioContext *ctx, VmfsHostCallback *cb, void *opaque)
{
    aio_bh_schedule_oneshot(ctx, cb, opaque);
}

void vmfs_host_wake(AioContext *ctx, Coroutine *co)
{
    aio_co_schedule(ctx, co);
}

void coroutine_fn vmfs_host_yield(void)
{
    qemu_coroutine_yield();
}

int64_t vmfs_host_clock(void)
{
    return qemu_clock_get_ns(QEMU_CLOCK_REALTIME);
}

QEMUTimer *vmfs_host_new_timer(AioContext *ctx, VmfsHostCallback *expired,
                               void *opaque)
{
    return aio_timer_new(ctx, QEMU_CLOCK_REALTIME, SCALE_NS, expired, opaque);
}

void vmfs_host_set_timer(QEMUTimer *timer, int64_t when)
{
    timer_mod(timer, when);
}

void vmfs_host_free_timer(QEMUTimer *timer)
{
    timer_free(timer);
}

void vmfs_host_watch(AioContext *ctx, int fd, VmfsHostCallback *readable,
                     VmfsHostCallback *writable, void *opaque)
{
    aio_set_fd_handler(ctx, fd, readable, writable, NULL, NULL, opaque);
}

static int vmfs_host_run_work(void *opaque)
{
    VmfsHostWork *work = opaque;

    work->cb(work->opaque);
    return 0;
}

void vmfs_host_offload(VmfsHostCallback *cb, void *opaque)
{
    VmfsHostWork work = {cb, opaque};

    if (qemu_in_coroutine()) {
        thread_pool_submit_co(vmfs_host_run_work, &work);
    } else {
        cb(opaque);
    }
}

static void *vmfs_host_run_thread(void *opaque)
{
    VmfsHostThread *t = opaque;

    rcu_register_thread();
    qemu_set_current_aio_context(t->ctx);
    while (!t->finished(t->opaque)) {
        aio_poll(t->ctx, true);
    }
    rcu_unregister_thread();
    return NULL;
}

VmfsHostThread *vmfs_host_start_thread(const char *name,
                                       bool (*finished)(void *opaque),
                                       void *opaque)
{
    VmfsHostThread *t = g_new0(VmfsHostThread, 1);

    t->ctx = aio_context_new(&error_fatal);
    /* The io_uring monitor cannot have handlers removed by another thread. */
    aio_context_use_g_source(t->ctx);
    t->finished = finished;
    t->opaque = opaque;
    qemu_thread_create(&t->thread, name, vmfs_host_run_thread, t,
                       QEMU_THREAD_JOINABLE);
    return t;
}

AioContext *vmfs_host_thread_context(VmfsHostThread *t)
{
    return t->ctx;
}

static void vmfs_host_do_nothing(void *opaque)
{
}

void vmfs_host_join_thread(VmfsHostThread *t)
{
    /* Unlike aio_notify(), a pending BH cannot be missed. */
    QEMUBH *nudge = aio_bh_new(t->ctx, vmfs_host_do_nothing, NULL);

    qemu_bh_schedule(nudge);
    qemu_thread_join(&t->thread);
    qemu_bh_delete(nudge);
    /* An AioContext must not be freed with one-shot BHs pending. */
    aio_bh_poll(t->ctx);
    aio_context_unref(t->ctx);
    g_free(t);
}

void vmfs_host_warn(const char *message)
{
    warn_report("%s", message);
}

int64_t coroutine_fn vmfs_host_child_size(BdrvChild *child)
{
    return bdrv_co_getlength(child->bs);
}

int coroutine_fn vmfs_host_child_read(BdrvChild *child, int64_t offset,
                                      VmfsHostVector data)
{
    QEMUIOVector qiov;

    qemu_iovec_init_external(&qiov, (struct iovec *)data.parts, data.count);
    return bdrv_co_preadv(child, offset, data.bytes, &qiov, 0);
}

int coroutine_fn vmfs_host_child_write(BdrvChild *child, int64_t offset,
                                       VmfsHostVector data, bool fua)
{
    QEMUIOVector qiov;

    qemu_iovec_init_external(&qiov, (struct iovec *)data.parts, data.count);
    return bdrv_co_pwritev(child, offset, data.bytes, &qiov,
                           fua ? BDRV_REQ_FUA : 0);
}

int coroutine_fn vmfs_host_child_write_zeroes(BdrvChild *child, int64_t offset,
                                              int64_t bytes, bool may_unmap)
{
    return bdrv_co_pwrite_zeroes(child, offset, bytes,
                                 may_unmap ? BDRV_REQ_MAY_UNMAP : 0);
}

int coroutine_fn vmfs_host_child_discard(BdrvChild *child, int64_t offset,
                                         int64_t bytes)
{
    return bdrv_co_pdiscard(child, offset, bytes);
}

int coroutine_fn vmfs_host_child_flush(BdrvChild *child)
{
    return bdrv_co_flush(child->bs);
}

int coroutine_fn vmfs_host_child_truncate(BdrvChild *child, int64_t size)
{
    return bdrv_co_truncate(child, size, true, PREALLOC_MODE_OFF, 0, NULL);
}

int64_t coroutine_fn vmfs_host_child_status(BdrvChild *child, int64_t offset,
                                            int64_t bytes, bool *zeros,
                                            bool *allocated)
{
    int64_t length;
    int ret = bdrv_co_block_status_above(child->bs, NULL, offset, bytes,
                                         &length, NULL, NULL);

    if (ret < 0) {
        return ret;
    }
    /* Past the end of the node, the run is empty. */
    *zeros = !length || (ret & BDRV_BLOCK_ZERO);
    *allocated = length && (ret & BDRV_BLOCK_DATA);
    return length ? length : bytes;
}
