/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The QMP commands that snapshot and revert the files of a running VM. */

#include "qemu/osdep.h"
#include "block/block-global-state.h"
#include "block/block-io.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-vmfs-cluster.h"
#include "system/block-backend.h"
#include "system/runstate.h"
#include "../flash/driver.h"
#include "driver.h"

typedef struct VmfsClusterSnapshots {
    GPtrArray *nodes;
    GPtrArray *paths;
} VmfsClusterSnapshots;

/* A copy of a descriptor alone would go on naming the live extents. */
static BlockDriverState *GRAPH_RDLOCK vmfs_cluster_find_whole(const char *name,
                                                              Error **errp)
{
    BlockDriverState *file = vmfs_cluster_find(name, errp);
    BlockDriverState *bs = file ? bdrv_lookup_bs(name, name, NULL) : NULL;
    BdrvChild *c;

    for (; bs != file; bs = bdrv_primary_bs(bs)) {
        QLIST_FOREACH (c, &bs->children, next) {
            if ((c->role & BDRV_CHILD_DATA) && c->bs != bdrv_primary_bs(bs)) {
                error_setg(errp,
                           "'%s' is kept in several files; give each as a "
                           "source, with its own name in a new folder",
                           name);
                return NULL;
            }
        }
    }
    return file;
}

static BlockDriverState *GRAPH_RDLOCK
vmfs_cluster_find_source(VmfsClusterSnapshot *snapshot, Error **errp)
{
    BDRVVmfsClusterState *s, *found = NULL;

    if (!snapshot->node_name == !snapshot->source) {
        error_setg(errp, "give either node-name or source for each snapshot");
        return NULL;
    }
    if (snapshot->node_name) {
        return vmfs_cluster_find_whole(snapshot->node_name, errp);
    }
    QTAILQ_FOREACH (s, &vmfs_cluster_nodes, next) {
        if (strcmp(vmfs_node_path(s->node), snapshot->source) != 0) {
            continue;
        }
        if (found) {
            error_setg(errp, "several nodes have %s open; give node-name",
                       snapshot->source);
            return NULL;
        }
        found = s;
    }
    if (!found) {
        error_setg(errp, "no node has %s open", snapshot->source);
        return NULL;
    }
    return found->bs;
}

/* Adds @bs and every node above it to @nodes, each with a reference. */
static void GRAPH_RDLOCK vmfs_cluster_collect_above(BlockDriverState *bs,
                                                    GPtrArray *nodes)
{
    BdrvChild *c;

    if (g_ptr_array_find(nodes, bs, NULL)) {
        return;
    }
    QLIST_FOREACH (c, &bs->parents, next_parent) {
        if (c->klass->parent_is_bds) {
            vmfs_cluster_collect_above(c->opaque, nodes);
        }
    }
    bdrv_ref(bs);
    g_ptr_array_add(nodes, bs);
}

static GPtrArray *vmfs_cluster_new_node_list(void)
{
    return g_ptr_array_new_with_free_func((GDestroyNotify)bdrv_unref);
}

static int vmfs_cluster_flush_nodes(GPtrArray *nodes, Error **errp)
{
    for (guint i = 0; i < nodes->len; i++) {
        int ret = flash_cache_settle_above(nodes->pdata[i], errp);

        if (ret < 0) {
            return ret;
        }
        ret = bdrv_flush(nodes->pdata[i]);
        if (ret < 0) {
            error_setg_errno(errp, -ret, "cannot flush the node '%s'",
                             bdrv_get_node_name(nodes->pdata[i]));
            return ret;
        }
    }
    return 0;
}

/* A drain keeps the big lock until every request has ended, of any node. */
static int vmfs_cluster_check_all_reachable(Error **errp)
{
    BDRVVmfsClusterState *s;

    QTAILQ_FOREACH (s, &vmfs_cluster_nodes, next) {
        char *error;
        int ret = vmfs_node_check_reachable(s->node, &error);

        if (vmfs_cluster_error(ret, &error, errp) < 0) {
            return ret;
        }
    }
    return 0;
}

static int vmfs_cluster_do_snapshot(VmfsClusterCall *call)
{
    const VmfsClusterSnapshots *all = call->opaque;

    return vmfs_nodes_snapshot((VmfsNode **)all->nodes->pdata,
                               (const char **)all->paths->pdata,
                               all->nodes->len, &call->error);
}

void qmp_vmfs_cluster_snapshot(VmfsClusterSnapshotList *snapshots, Error **errp)
{
    g_autoptr(GPtrArray) involved = vmfs_cluster_new_node_list();
    g_autoptr(GPtrArray) nodes = g_ptr_array_new();
    g_autoptr(GPtrArray) paths = g_ptr_array_new();
    VmfsClusterSnapshots all = {nodes, paths};

    for (; snapshots; snapshots = snapshots->next) {
        BlockDriverState *bs;

        GRAPH_RDLOCK_GUARD_MAINLOOP();
        bs = vmfs_cluster_find_source(snapshots->value, errp);
        if (!bs) {
            return;
        }
        vmfs_cluster_collect_above(bs, involved);
        g_ptr_array_add(nodes, vmfs_cluster_node(bs));
        g_ptr_array_add(paths, snapshots->value->path);
    }
    if (vmfs_cluster_check_all_reachable(errp) < 0) {
        return;
    }
    bdrv_drain_all_begin();
    if (vmfs_cluster_flush_nodes(involved, errp) == 0) {
        vmfs_cluster_call(
            (VmfsClusterCall){vmfs_cluster_do_snapshot, NULL, &all}, errp);
    }
    bdrv_drain_all_end();
}

static bool vmfs_cluster_is_stopped_device(BdrvChild *user)
{
    for (BlockBackend *blk = NULL; (blk = blk_all_next(blk));) {
        if (blk_root(blk) == user && blk_get_attached_dev(blk)) {
            return !runstate_check(RUN_STATE_RUNNING);
        }
    }
    return false;
}

static int GRAPH_RDLOCK vmfs_cluster_check_revert(BlockDriverState *file,
                                                  GPtrArray *above,
                                                  Error **errp)
{
    for (guint i = 0; i < above->len; i++) {
        BlockDriverState *bs = above->pdata[i];
        BdrvChild *c;

        if (bs != file &&
            (!bs->drv || (!bs->drv->is_filter &&
                          strcmp(bs->drv->format_name, "raw") != 0))) {
            error_setg(errp,
                       "the %s node '%s' would not notice; close the disk, "
                       "and use vmfsctl revert",
                       bs->drv ? bs->drv->format_name : "corrupt",
                       bs->node_name);
            return -EBUSY;
        }
        if (bdrv_op_is_blocked(bs, BLOCK_OP_TYPE_INTERNAL_SNAPSHOT, errp)) {
            return -EBUSY;
        }
        QLIST_FOREACH (c, &bs->parents, next_parent) {
            if (!c->klass->parent_is_bds && c->perm &&
                !vmfs_cluster_is_stopped_device(c)) {
                error_setg(errp, "the disk is in use; stop the VM first, and "
                                 "end any export");
                return -EBUSY;
            }
        }
    }
    if (bdrv_is_read_only(file)) {
        error_setg(errp, "the node is read-only");
        return -EROFS;
    }
    return vmfs_cluster_set_writing(file->opaque, true, errp);
}

static int vmfs_cluster_do_revert(VmfsClusterCall *call)
{
    return vmfs_node_revert(call->s->node, call->opaque, &call->error);
}

void qmp_vmfs_cluster_revert(const char *node_name, const char *snapshot,
                             Error **errp)
{
    g_autoptr(GPtrArray) above = vmfs_cluster_new_node_list();
    BlockDriverState *file;
    int ret = -ENOENT;

    if (vmfs_cluster_check_all_reachable(errp) < 0) {
        return;
    }
    bdrv_graph_rdlock_main_loop();
    file = vmfs_cluster_find(node_name, errp);
    if (file) {
        vmfs_cluster_collect_above(file, above);
        ret = vmfs_cluster_check_revert(file, above, errp);
    }
    bdrv_graph_rdunlock_main_loop();
    if (ret < 0) {
        return;
    }

    bdrv_drain_all_begin();
    ret = vmfs_cluster_call(
        (VmfsClusterCall){vmfs_cluster_do_revert, file->opaque, snapshot},
        errp);
    /* Only these failures are sure to have changed nothing. */
    for (guint i = 0; i < above->len && ret != -EINVAL && ret != -ENOENT; i++) {
        BlockDriverState *bs = above->pdata[i];

        bdrv_set_dirty(bs, 0, bs->total_sectors * BDRV_SECTOR_SIZE);
    }
    bdrv_drain_all_end();
}
