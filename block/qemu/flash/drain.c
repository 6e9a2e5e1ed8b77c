/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Keeps jobs, snapshots and graph changes from seeing a stale disk. */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qobject/qdict.h"
#include "below.h"
#include "driver.h"

/* The ways to copy a node that has a parent. */
static const BlockOpType copying_ops[] = {
    BLOCK_OP_TYPE_BACKUP_SOURCE,
    BLOCK_OP_TYPE_EXTERNAL_SNAPSHOT,
};

static void GRAPH_RDLOCK flash_cache_block_below(BDRVFlashCacheState *s)
{
    assert(!s->blocked);
    s->blocked = flash_cache_nodes_below(s->bs, FLASH_CACHE_WRITES);
    error_setg(&s->blocker,
               "flash-cache node '%s' above it has not drained (in a "
               "transaction, actions below a cache must come first)",
               s->bs->node_name);
    for (guint i = 0; i < s->blocked->len; i++) {
        bdrv_ref(s->blocked->pdata[i]);
        for (size_t op = 0; op < ARRAY_SIZE(copying_ops); op++) {
            bdrv_op_block(s->blocked->pdata[i], copying_ops[op], s->blocker);
        }
    }
}

static void flash_cache_unblock_below(BDRVFlashCacheState *s)
{
    g_autoptr(GPtrArray) nodes = g_steal_pointer(&s->blocked);

    for (guint i = 0; nodes && i < nodes->len; i++) {
        BlockDriverState *node = nodes->pdata[i];

        bdrv_op_unblock_all(node, s->blocker);
        /* Deleting a node polls, which a drain's callbacks must not. */
        if (node->refcnt > 1) {
            bdrv_unref(node);
        } else {
            bdrv_schedule_unref(node);
        }
    }
    g_clear_pointer(&s->blocker, error_free);
}

void flash_cache_leave_drain(BDRVFlashCacheState *s)
{
    flash_cache_unblock_below(s);
    g_clear_pointer(&s->undrained, error_free);
}

static int coroutine_fn flash_cache_do_settle(BDRVFlashCacheState *s,
                                              void *opaque, char **error)
{
    return flash_node_settle(s->node, error);
}

int flash_cache_settle(BDRVFlashCacheState *s, Error **errp)
{
    Error *err = NULL;

    /* A drain that nobody waits for may be over before its chore begins. */
    if (!s->bs->quiesce_counter) {
        return 0;
    }
    flash_node_hold(s->node, FLASH_HOLD_CHANGING_BELOW, true);
    /* A second try would keep the monitor waiting as long again. */
    if (!s->undrained &&
        flash_cache_call(s, flash_cache_do_settle, NULL, &err) == 0) {
        flash_cache_unblock_below(s);
        return 0;
    }
    error_propagate(&s->undrained, err);
    error_setg(errp, "flash-cache node '%s' has not drained: %s",
               s->bs->node_name, error_get_pretty(s->undrained));
    return -EIO;
}

static int coroutine_fn flash_cache_do_forget(BDRVFlashCacheState *s,
                                              void *opaque, char **error)
{
    GRAPH_RDLOCK_GUARD();
    /* If the size cannot be had, the core says why. */
    bdrv_co_refresh_total_sectors(s->bs, s->bs->total_sectors);
    return flash_node_change_disk(s->node, NULL, NULL, error);
}

static int flash_cache_forget(BDRVFlashCacheState *s, Error **errp)
{
    return flash_cache_call(s, flash_cache_do_forget, NULL, errp);
}

/* A drain's callbacks may not wait, so they leave this for QEMU to wait for. */
typedef struct FlashCacheChore {
    BDRVFlashCacheState *s;
    int (*run)(BDRVFlashCacheState *s, Error **errp);
} FlashCacheChore;

static void coroutine_fn flash_cache_chore_entry(void *opaque)
{
    g_autofree FlashCacheChore *chore = opaque;
    Error *err = NULL;

    if (chore->run(chore->s, &err) < 0) {
        warn_report_err(err);
    }
    bdrv_dec_in_flight(chore->s->bs);
}

static Coroutine *flash_cache_new_chore(FlashCacheChore chore)
{
    bdrv_inc_in_flight(chore.s->bs);
    return qemu_coroutine_create(flash_cache_chore_entry,
                                 g_memdup2(&chore, sizeof(chore)));
}

/*
 * A drain of one of the nodes below comes before every job and graph change
 * there, and waits until they have everything.  Any other drain, such as that
 * of 'stop' or a guest reset, only pauses the destager.  It also hides later
 * drains below, so nothing there may be copied until it ends.
 */
void flash_cache_drain_begin(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (!s->node) {
        return;
    }
    g_clear_pointer(&s->undrained, error_free);
    flash_node_pause(s->node, true);
    if (!s->active || !bs->file || bdrv_drain_all_count) {
        return;
    }
    flash_cache_block_below(s);
    if (bs->file->bs->quiesce_counter &&
        !(s->is_new && flash_cache_is_probed(bs))) {
        aio_co_schedule(
            qemu_get_aio_context(),
            flash_cache_new_chore((FlashCacheChore){s, flash_cache_settle}));
    }
}

void flash_cache_drain_end(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;

    if (!s->node) {
        return;
    }
    flash_cache_leave_drain(s);
    flash_node_pause(s->node, false);
    if (s->disk_changes) {
        /* Entered at once, to be ahead of the requests that have waited. */
        s->disk_changes = false;
        qemu_coroutine_enter(
            flash_cache_new_chore((FlashCacheChore){s, flash_cache_forget}));
    }
    qemu_bh_schedule(s->survey);
}

int flash_cache_settle_for_change(BDRVFlashCacheState *s, bool changes_data,
                                  Error **errp)
{
    int ret;

    bdrv_drained_begin(s->bs);
    ret = flash_cache_settle(s, errp);
    s->disk_changes |= ret == 0 && changes_data && s->active;
    bdrv_drained_end(s->bs);
    return ret;
}

static int flash_cache_settle_each(BlockDriverState *bs, FlashCacheReach reach,
                                   bool changes_data, Error **errp)
{
    BDRVFlashCacheState *s;

    GLOBAL_STATE_CODE();
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    QTAILQ_FOREACH (s, &flash_cache_nodes, next) {
        if (flash_cache_reaches(s->bs, reach, bs) &&
            flash_cache_settle_for_change(s, changes_data, errp) < 0) {
            return -EIO;
        }
    }
    return 0;
}

int flash_cache_settle_above(BlockDriverState *bs, Error **errp)
{
    return flash_cache_settle_each(bs, FLASH_CACHE_WRITES, false, errp);
}

int flash_cache_before_snapshot(GList *nodes, bool reverts, Error **errp)
{
    int ret = 0;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    for (; nodes && ret == 0; nodes = nodes->next) {
        /* Whatever is above or below the node is above its file. */
        ret = flash_cache_settle_each(flash_cache_main_file(nodes->data),
                                      FLASH_CACHE_READS, reverts, errp);
    }
    return ret;
}

static bool flash_cache_swaps(QDict *options, const char *name,
                              BdrvChild *child)
{
    const char *node = qdict_get_try_str(options, name);

    return qdict_haskey(options, name) &&
           (node ? bdrv_lookup_bs(node, node, NULL) : NULL) != child_bs(child);
}

int flash_cache_before_reopen(BDRVReopenState *state, Error **errp)
{
    BlockDriverState *bs = state->bs;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    return flash_cache_settle_each(
        bs, FLASH_CACHE_READS,
        flash_cache_swaps(state->options, "file", bs->file) ||
            flash_cache_swaps(state->options, "backing", bs->backing),
        errp);
}
