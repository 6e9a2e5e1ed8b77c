/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The flash-cache driver: activation, and the other changes to a node.
 *
 * It does not claim is_filter, because its child may hold older data.
 */

#include "qemu/osdep.h"
#include "block/aio-wait.h"
#include "block/block-io.h"
#include "block/snapshot.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qemu/module.h"
#include "qobject/qdict.h"
#include "below.h"

FlashCacheNodeList flash_cache_nodes =
    QTAILQ_HEAD_INITIALIZER(flash_cache_nodes);
GMutex flash_cache_nodes_lock;

int flash_cache_error(int ret, char **message, Error **errp)
{
    if (ret < 0) {
        error_setg(errp, "%s", *message);
        free(*message);
    }
    return ret;
}

typedef struct FlashCacheCall {
    BDRVFlashCacheState *s;
    FlashCacheStep *step;
    void *opaque;
    char *error;
    int ret;
    bool done;
} FlashCacheCall;

static void coroutine_fn flash_cache_call_entry(void *opaque)
{
    FlashCacheCall *call = opaque;

    call->ret = call->step(call->s, call->opaque, &call->error);
    call->done = true;
    aio_wait_kick();
}

int flash_cache_call(BDRVFlashCacheState *s, FlashCacheStep *step, void *opaque,
                     Error **errp)
{
    FlashCacheCall call = {s, step, opaque};

    if (qemu_in_coroutine()) {
        flash_cache_call_entry(&call);
    } else {
        qemu_coroutine_enter(
            qemu_coroutine_create(flash_cache_call_entry, &call));
        AIO_WAIT_WHILE_UNLOCKED(NULL, !call.done);
    }
    return flash_cache_error(call.ret, &call.error, errp);
}

int coroutine_fn flash_cache_co_activate(BDRVFlashCacheState *s,
                                         FlashActivation how, char **error)
{
    int ret;

    QEMU_LOCK_GUARD(&s->activating);
    if (s->active) {
        return 0;
    }
    flash_cache_survey(s);
    ret = flash_cache_co_check_files(s->bs, error)
              ?: flash_node_activate(s->node, how, error);
    qatomic_set(&s->active, ret == 0);
    return ret;
}

static void coroutine_fn GRAPH_RDLOCK
flash_cache_co_invalidate_cache(BlockDriverState *bs, Error **errp)
{
    BDRVFlashCacheState *s = bs->opaque;
    FlashActivation how =
        s->accept_loss ? FLASH_ACCEPTING_LOSS : FLASH_AFTER_HAND_OVER;
    char *error;

    flash_cache_error(flash_cache_co_activate(s, how, &error), &error, errp);
}

static int coroutine_fn flash_cache_do_inactivate(BDRVFlashCacheState *s,
                                                  void *opaque, char **error)
{
    return flash_node_inactivate(s->node, error);
}

static int GRAPH_RDLOCK flash_cache_inactivate(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;
    Error *err = NULL;
    int ret = flash_cache_call(s, flash_cache_do_inactivate, NULL, &err);

    if (ret < 0) {
        error_report_err(err);
        return ret;
    }
    qatomic_set(&s->active, false);
    return 0;
}

/* The block layer sees to it that our own options do not change. */
static int flash_cache_reopen_prepare(BDRVReopenState *state,
                                      BlockReopenQueue *queue, Error **errp)
{
    BDRVFlashCacheState *s = state->bs->opaque;
    const char *file = qdict_get_try_str(state->options, "file");

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (file && bdrv_find_node(file) != state->bs->file->bs) {
        error_setg(errp, "a flash-cache node cannot be given another disk");
        return -EINVAL;
    }
    return flash_cache_settle(s, errp);
}

/* qemu-img and a transaction's internal snapshot come here past the hooks. */
static int GRAPH_RDLOCK flash_cache_snapshot_create(BlockDriverState *bs,
                                                    QEMUSnapshotInfo *info)
{
    int ret;

    bdrv_drained_begin(bs);
    ret = flash_cache_settle(bs->opaque, &error_warn)
              ?: bdrv_snapshot_create(bs->file->bs, info);
    bdrv_drained_end(bs);
    return ret;
}

static int GRAPH_UNLOCKED flash_cache_snapshot_goto(BlockDriverState *bs,
                                                    const char *id)
{
    BlockDriverState *disk;
    int ret;

    bdrv_graph_rdlock_main_loop();
    disk = bs->file->bs;
    bdrv_graph_rdunlock_main_loop();

    bdrv_drained_begin(bs);
    ret = flash_cache_settle_for_change(bs->opaque, true, &error_warn)
              ?: bdrv_snapshot_goto(disk, id, NULL);
    bdrv_drained_end(bs);
    return ret;
}

static const char *const flash_cache_strong_opts[] = {"dir", "vault", NULL};

static BlockDriver bdrv_flash_cache = {
    .format_name = "flash-cache",
    .instance_size = sizeof(BDRVFlashCacheState),
    .strong_runtime_opts = flash_cache_strong_opts,

    .bdrv_open = flash_cache_open,
    .bdrv_close = flash_cache_close,
    .bdrv_child_perm = bdrv_default_perms,
    .bdrv_reopen_prepare = flash_cache_reopen_prepare,
    .bdrv_inactivate = flash_cache_inactivate,
    .bdrv_co_invalidate_cache = flash_cache_co_invalidate_cache,
    .bdrv_drain_begin = flash_cache_drain_begin,
    .bdrv_drain_end = flash_cache_drain_end,
    .bdrv_snapshot_create = flash_cache_snapshot_create,
    .bdrv_snapshot_goto = flash_cache_snapshot_goto,
};

static void flash_cache_register(void)
{
    flash_cache_add_requests(&bdrv_flash_cache);
    bdrv_register(&bdrv_flash_cache);
}

block_init(flash_cache_register);
