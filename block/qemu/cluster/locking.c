/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The file's lock, as QEMU's permissions, reopens and migration move it. */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "block/block_int.h"
#include "block/dirty-bitmap.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-block-core.h"
#include "qemu/error-report.h"
#include "qobject/qdict.h"
#include "driver.h"

/* Null in the programs that have no monitor. */
#pragma weak qmp_blockdev_set_active

bool vmfs_cluster_has_monitor(void)
{
    return qmp_blockdev_set_active != NULL;
}

/* With auto-read-only, the lock follows what the parents ask for instead. */
bool vmfs_cluster_always_writes(int flags)
{
    return (flags & BDRV_O_RDWR) && !(flags & BDRV_O_AUTO_RDONLY);
}

static int vmfs_cluster_do_inactivate(VmfsClusterCall *call)
{
    return vmfs_node_inactivate(call->s->node, &call->error);
}

/*
 * Moves between a shared and an exclusive lock. It blocks instead of polling,
 * because permission updates hold the graph lock.
 */
int vmfs_cluster_set_writing(BDRVVmfsClusterState *s, bool writing,
                             Error **errp)
{
    VmfsAccess access = writing ? VMFS_ACCESS_WRITE : VMFS_ACCESS_READ;
    char *error;
    int ret = 0;

    if (s->access == access || s->access == VMFS_ACCESS_MULTI_WRITER ||
        s->access == VMFS_ACCESS_PEEK) {
        return 0;
    }
    if (!s->inactive) {
        ret = vmfs_node_set_access(s->node, access, &error);
    }
    if (ret == 0 || !writing) {
        s->access = access;
    }
    return vmfs_cluster_error(ret, &error, errp);
}

static bool vmfs_cluster_perm_writes(uint64_t perm)
{
    return perm & (BLK_PERM_WRITE | BLK_PERM_WRITE_UNCHANGED | BLK_PERM_RESIZE);
}

static bool GRAPH_RDLOCK vmfs_cluster_has_writable_parent(BlockDriverState *bs)
{
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->parents, next_parent) {
        if (c->klass->parent_is_bds && !(c->role & BDRV_CHILD_COW) &&
            !bdrv_is_read_only(c->opaque) && !bdrv_is_read_only(bs)) {
            return true;
        }
    }
    return false;
}

/*
 * Lets other readers in once nothing above can write. Permissions alone do not
 * tell, because they are also dropped just before a migration's hand-over.
 */
static void GRAPH_RDLOCK vmfs_cluster_relax(BlockDriverState *bs)
{
    BDRVVmfsClusterState *s = bs->opaque;
    Error *err = NULL;
    BdrvChild *c;

    if (s->inactive || vmfs_cluster_always_writes(bs->open_flags) ||
        vmfs_cluster_has_writable_parent(bs) ||
        vmfs_cluster_has_writable_bitmaps(bs)) {
        return;
    }
    QLIST_FOREACH (c, &bs->parents, next_parent) {
        if (vmfs_cluster_perm_writes(c->perm)) {
            return;
        }
    }
    if (vmfs_cluster_set_writing(s, false, &err) < 0) {
        warn_report_err(err);
    }
}

/*
 * A format reads its file's size and metadata as it opens, so it cannot be had
 * before a takeover that is still under way has ended.
 */
static int GRAPH_RDLOCK vmfs_cluster_lock_for_format(BlockDriverState *bs,
                                                     Error **errp)
{
    BDRVVmfsClusterState *s = bs->opaque;
    bool has_format = false;
    char *error;
    BdrvChild *c;
    int ret;

    QLIST_FOREACH (c, &bs->parents, next_parent) {
        BlockDriverState *parent = c->klass->parent_is_bds ? c->opaque : NULL;

        has_format |= parent && parent->drv && !parent->drv->is_filter &&
                      strcmp(parent->drv->format_name, "raw") != 0;
    }
    if (!has_format || !s->opened_unlocked) {
        return 0;
    }
    ret =
        vmfs_cluster_error(vmfs_node_await_lock(s->node, &error), &error, errp);
    if (ret == 0) {
        s->opened_unlocked = false;
        bs->total_sectors =
            DIV_ROUND_UP(vmfs_node_size(s->node), BDRV_SECTOR_SIZE);
    }
    return ret;
}

int GRAPH_RDLOCK vmfs_cluster_check_perm(BlockDriverState *bs, uint64_t perm,
                                         uint64_t shared, Error **errp)
{
    int ret = vmfs_cluster_lock_for_format(bs, errp)
                  ?: vmfs_cluster_check_users(bs, errp);

    if (ret < 0 || !vmfs_cluster_perm_writes(perm)) {
        return ret;
    }
    return vmfs_cluster_set_writing(bs->opaque, true, errp);
}

void GRAPH_RDLOCK vmfs_cluster_set_perm(BlockDriverState *bs, uint64_t perm,
                                        uint64_t shared)
{
    /* A node without parents is about to be closed, or to get one. */
    if (!QLIST_EMPTY(&bs->parents)) {
        vmfs_cluster_relax(bs);
    }
}

static void vmfs_cluster_restore_options(BlockDriverState *bs)
{
    Error *err = NULL;

    if (vmfs_cluster_apply_options(bs, bs->options, &err) < 0) {
        warn_report_err(err);
    }
}

int vmfs_cluster_reopen_prepare(BDRVReopenState *state, BlockReopenQueue *queue,
                                Error **errp)
{
    int ret = vmfs_cluster_apply_options(state->bs, state->options, errp);

    if (ret < 0) {
        return ret;
    }
    /* QEMU refuses a change to any option that is left. */
    for (const char *const *name = vmfs_cluster_mutable_opts; *name; name++) {
        qdict_del(state->options, *name);
    }
    if (!(state->flags & BDRV_O_RDWR)) {
        ret = vmfs_cluster_store_bitmaps(state->bs, errp);
    } else if (vmfs_cluster_always_writes(state->flags)) {
        ret = vmfs_cluster_set_writing(state->bs->opaque, true, errp);
    }
    if (ret < 0) {
        vmfs_cluster_restore_options(state->bs);
    }
    return ret;
}

void vmfs_cluster_reopen_abort(BDRVReopenState *state)
{
    vmfs_cluster_restore_options(state->bs);
    vmfs_cluster_reopen_end(state);
}

/* After a commit or an abort alike, the node's flags say what it needs. */
void vmfs_cluster_reopen_end(BDRVReopenState *state)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    vmfs_cluster_reopen_bitmaps(state->bs);
    vmfs_cluster_relax(state->bs);
}

int GRAPH_RDLOCK vmfs_cluster_inactivate(BlockDriverState *bs)
{
    BDRVVmfsClusterState *s = bs->opaque;
    Error *err = NULL;
    int ret;

    /* qemu-img inactivates before it exits, and has nobody to hand over to. */
    if (!vmfs_cluster_has_monitor()) {
        return bdrv_flush(bs);
    }
    /*
     * QEMU does not drain first, and the stored bitmaps must miss no write. If
     * they cannot be stored they are inconsistent, which is no reason to stay.
     */
    bdrv_drained_begin(bs);
    if (vmfs_cluster_store_bitmaps(bs, &err) < 0) {
        warn_report_err(g_steal_pointer(&err));
    }
    s->generation = vmfs_node_lock_generation(s->node);
    ret = vmfs_cluster_call((VmfsClusterCall){vmfs_cluster_do_inactivate, s},
                            &err);

    /* After a timeout, too, the lock may go. */
    s->inactive = true;
    bdrv_drained_end(bs);
    if (ret < 0) {
        error_report_err(err);
        return ret;
    }
    return 0;
}

void coroutine_fn GRAPH_RDLOCK
vmfs_cluster_co_invalidate_cache(BlockDriverState *bs, Error **errp)
{
    BDRVVmfsClusterState *s = bs->opaque;
    char *error;
    int ret;

    /*
     * With auto-read-only, the parents ask to write only after this. Another
     * reader must not get in before they do.
     */
    if (s->access == VMFS_ACCESS_READ && vmfs_cluster_has_writable_parent(bs)) {
        if (vmfs_node_activate(s->node, VMFS_ACCESS_WRITE, &error) == 0) {
            s->access = VMFS_ACCESS_WRITE;
            s->inactive = false;
            vmfs_cluster_load_bitmaps(bs);
            return;
        }
        free(error);
    }
    ret = vmfs_node_activate(s->node, s->access, &error);
    if (vmfs_cluster_error(ret, &error, errp) == 0) {
        s->inactive = false;
        vmfs_cluster_load_bitmaps(bs);
    }
}

/*
 * QEMU goes on with a node whose inactivation failed, here or later in the
 * graph, and does not activate it. Its next change takes the lock back.
 */
int coroutine_fn vmfs_cluster_co_relock(BlockDriverState *bs)
{
    BDRVVmfsClusterState *s = bs->opaque;
    Error *err = NULL;
    char *error;
    int ret;

    if (likely(!qatomic_read(&s->inactive))) {
        return 0;
    }
    ret = vmfs_node_activate(s->node, s->access, &error);
    if (vmfs_cluster_error(ret, &error, &err) < 0) {
        warn_report_err(err);
        return ret;
    }
    if (vmfs_node_lock_generation(s->node) != s->generation + 2 &&
        !bdrv_has_readonly_bitmaps(bs)) {
        bdrv_set_dirty(bs, 0, bs->total_sectors * BDRV_SECTOR_SIZE);
    }
    qatomic_set(&s->inactive, false);
    return 0;
}
