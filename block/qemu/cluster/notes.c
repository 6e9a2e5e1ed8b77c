/* SPDX-License-Identifier: GPL-2.0-or-later */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "driver.h"
#include "notes.h"

static bool has_driver(BlockDriverState *bs, const char *name)
{
    return bs->drv && !strcmp(bs->drv->format_name, name);
}

bool vmfs_cluster_is_node(BlockDriverState *bs)
{
    return has_driver(bs, "vmfs-cluster");
}

int coroutine_fn vmfs_cluster_co_get_note(BlockDriverState *bs,
                                          const char *name, GBytes **value,
                                          Error **errp)
{
    void *bytes = NULL;
    size_t length = 0;
    char *error;
    int ret = vmfs_node_get_note(vmfs_cluster_node(bs), name, &bytes, &length,
                                 &error);

    *value =
        bytes ? g_bytes_new_with_free_func(bytes, length, free, bytes) : NULL;
    return vmfs_cluster_error(ret, &error, errp);
}

int coroutine_fn vmfs_cluster_co_set_note(BlockDriverState *bs,
                                          const char *name, const void *value,
                                          size_t length, const char *warning,
                                          Error **errp)
{
    char *error;

    /* Like any other change, it takes back a lock that QEMU thinks it has. */
    if (!(bs->open_flags & BDRV_O_INACTIVE) && vmfs_cluster_co_relock(bs) < 0) {
        error_setg(errp, "the file could not be locked again");
        return -EIO;
    }
    return vmfs_cluster_error(vmfs_node_set_note(vmfs_cluster_node(bs), name,
                                                 value, length, warning,
                                                 &error),
                              &error, errp);
}

/* Whether a device, export or job reaches @bs other than through a cache. */
static bool GRAPH_RDLOCK vmfs_cluster_has_direct_user(BlockDriverState *bs)
{
    const uint64_t uses =
        BLK_PERM_CONSISTENT_READ | BLK_PERM_WRITE | BLK_PERM_RESIZE;
    /* A backup job takes no permission, and works through this filter. */
    bool is_backup = has_driver(bs, "copy-before-write");
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->parents, next_parent) {
        BlockDriverState *parent = c->klass->parent_is_bds ? c->opaque : NULL;

        if (!parent && (is_backup || (c->perm & uses))) {
            return true;
        }
        if (parent && !has_driver(parent, "flash-cache") &&
            vmfs_cluster_has_direct_user(parent)) {
            return true;
        }
    }
    return false;
}

/* Not at opening, since the cache is opened after its children. */
int vmfs_cluster_check_users(BlockDriverState *bs, Error **errp)
{
    BDRVVmfsClusterState *s = bs->opaque;
    char *error;

    if (s->inactive || !vmfs_cluster_has_direct_user(bs)) {
        return 0;
    }
    return vmfs_cluster_error(vmfs_node_check_current(s->node, &error), &error,
                              errp);
}
