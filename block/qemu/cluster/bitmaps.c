/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Persistent dirty bitmaps of a vmfs-cluster node. */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "block/dirty-bitmap.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "driver.h"

static void vmfs_cluster_load_bitmap(void *opaque, const VmfsBitmap *stored)
{
    BlockDriverState *bs = opaque;
    BdrvDirtyBitmap *bitmap = bdrv_find_dirty_bitmap(bs, stored->name);
    uint64_t size = stored->file_size;
    Error *err = NULL;

    /* One that is here already is still true, or came with the migration. */
    if (bitmap) {
        return;
    }
    bitmap =
        bdrv_create_dirty_bitmap(bs, stored->granularity, stored->name, &err);
    if (!bitmap) {
        warn_report_err(err);
        return;
    }
    bdrv_dirty_bitmap_set_persistence(bitmap, true);
    if (!stored->bits || size != bdrv_dirty_bitmap_size(bitmap)) {
        bdrv_dirty_bitmap_set_inconsistent(bitmap);
        return;
    }
    if (size > 0) {
        bdrv_dirty_bitmap_deserialize_part(bitmap, stored->bits, 0, size, true);
    }
    if (!stored->recording) {
        bdrv_disable_dirty_bitmap(bitmap);
    }
}

/*
 * The bitmaps stay through an inactivation, since QEMU may go on without
 * activating. They are out of date if anyone else has had the file since.
 */
static void vmfs_cluster_outdate_bitmaps(BlockDriverState *bs)
{
    BdrvDirtyBitmap *bitmap, *next;

    for (bitmap = bdrv_dirty_bitmap_first(bs); bitmap; bitmap = next) {
        next = bdrv_dirty_bitmap_next(bitmap);
        bdrv_dirty_bitmap_skip_store(bitmap, false);
        if (!bdrv_dirty_bitmap_get_persistence(bitmap)) {
            continue;
        }
        if (bdrv_dirty_bitmap_check(bitmap, BDRV_BITMAP_BUSY, NULL)) {
            bdrv_dirty_bitmap_set_inconsistent(bitmap);
        } else {
            bdrv_release_dirty_bitmap(bitmap);
        }
    }
}

void vmfs_cluster_load_bitmaps(BlockDriverState *bs)
{
    BDRVVmfsClusterState *s = bs->opaque;
    char *error;

    if (!vmfs_node_keeps_bitmaps(s->node)) {
        return;
    }
    /* Giving the lock up and taking it back count one each. */
    if (s->generation &&
        vmfs_node_lock_generation(s->node) != s->generation + 2) {
        vmfs_cluster_outdate_bitmaps(bs);
    }
    /* A bitmap takes its size from this, which QEMU would set only later. */
    bs->total_sectors = DIV_ROUND_UP(vmfs_node_size(s->node), BDRV_SECTOR_SIZE);
    if (vmfs_node_load_bitmaps(s->node, vmfs_cluster_load_bitmap, bs, &error) <
        0) {
        warn_report("dirty bitmaps could not be loaded: %s", error);
        free(error);
    }
    vmfs_cluster_reopen_bitmaps(bs);
}

static bool vmfs_cluster_is_to_store(BdrvDirtyBitmap *bitmap)
{
    return bdrv_dirty_bitmap_get_persistence(bitmap) &&
           !bdrv_dirty_bitmap_readonly(bitmap);
}

static VmfsBitmap vmfs_cluster_serialize(BdrvDirtyBitmap *bitmap)
{
    uint64_t size = bdrv_dirty_bitmap_size(bitmap);
    VmfsBitmap stored = {
        .name = bdrv_dirty_bitmap_name(bitmap),
        .granularity = bdrv_dirty_bitmap_granularity(bitmap),
        .recording = bdrv_dirty_bitmap_enabled(bitmap),
        .file_size = size,
    };

    /* While a backup runs, new writes are in the successor alone. */
    if (size > 0 && !bdrv_dirty_bitmap_inconsistent(bitmap) &&
        !bdrv_dirty_bitmap_has_successor(bitmap)) {
        stored.bits_size =
            bdrv_dirty_bitmap_serialization_size(bitmap, 0, size);
        stored.bits = g_malloc(stored.bits_size);
        bdrv_dirty_bitmap_serialize_part(bitmap, stored.bits, 0, size);
    }
    return stored;
}

static int vmfs_cluster_do_store_bitmaps(VmfsClusterCall *call)
{
    const GArray *all = call->opaque;

    return vmfs_node_store_bitmaps(call->s->node, (VmfsBitmap *)all->data,
                                   all->len, &call->error);
}

int vmfs_cluster_store_bitmaps(BlockDriverState *bs, Error **errp)
{
    BDRVVmfsClusterState *s = bs->opaque;
    g_autoptr(GArray) all = g_array_new(false, false, sizeof(VmfsBitmap));
    VmfsClusterCall call = {vmfs_cluster_do_store_bitmaps, s, all};
    BdrvDirtyBitmap *bitmap;
    int ret = 0;

    FOR_EACH_DIRTY_BITMAP(bs, bitmap)
    {
        if (!s->inactive && vmfs_cluster_is_to_store(bitmap)) {
            VmfsBitmap stored = vmfs_cluster_serialize(bitmap);

            g_array_append_val(all, stored);
        }
    }
    /* Under a shared lock this succeeds only if nothing has changed. */
    if (all->len > 0 &&
        (s->access == VMFS_ACCESS_WRITE || vmfs_cluster_call(call, NULL) < 0)) {
        ret = vmfs_cluster_set_writing(s, true, errp)
                  ?: vmfs_cluster_call(call, errp);
    }
    for (guint i = 0; i < all->len; i++) {
        g_free(g_array_index(all, VmfsBitmap, i).bits);
    }
    return ret;
}

void vmfs_cluster_reopen_bitmaps(BlockDriverState *bs)
{
    BdrvDirtyBitmap *bitmap;

    FOR_EACH_DIRTY_BITMAP(bs, bitmap)
    {
        if (bdrv_dirty_bitmap_get_persistence(bitmap)) {
            bdrv_dirty_bitmap_set_readonly(bitmap, bdrv_is_read_only(bs));
        }
    }
}

bool vmfs_cluster_has_writable_bitmaps(BlockDriverState *bs)
{
    BdrvDirtyBitmap *bitmap;

    FOR_EACH_DIRTY_BITMAP(bs, bitmap)
    {
        if (vmfs_cluster_is_to_store(bitmap)) {
            return true;
        }
    }
    return false;
}

bool vmfs_cluster_supports_bitmaps(BlockDriverState *bs)
{
    BDRVVmfsClusterState *s = bs->opaque;

    return vmfs_node_keeps_bitmaps(s->node) &&
           s->access != VMFS_ACCESS_MULTI_WRITER;
}

static int vmfs_cluster_lock_for_bitmaps(BlockDriverState *bs, Error **errp)
{
    if (!vmfs_cluster_supports_bitmaps(bs)) {
        error_setg(errp, "a raw device mapping, a multi-writer file or a file "
                         "of VMware's cannot keep persistent bitmaps");
        return -ENOTSUP;
    }
    if (bdrv_is_read_only(bs)) {
        error_setg(errp, "the node is read-only");
        return -EROFS;
    }
    return vmfs_cluster_set_writing(bs->opaque, true, errp);
}

/* It is listed at once, so that after a crash it is there, and inconsistent. */
bool coroutine_fn vmfs_cluster_co_add_bitmap(BlockDriverState *bs,
                                             const char *name,
                                             uint32_t granularity, Error **errp)
{
    char *error;

    /* QEMU asks before it looks whether the name is taken. */
    if (bdrv_find_dirty_bitmap(bs, name)) {
        return true;
    }
    return vmfs_cluster_lock_for_bitmaps(bs, errp) == 0 &&
           vmfs_cluster_error(vmfs_node_add_bitmap(vmfs_cluster_node(bs), name,
                                                   granularity, &error),
                              &error, errp) == 0;
}

int coroutine_fn vmfs_cluster_co_remove_bitmap(BlockDriverState *bs,
                                               const char *name, Error **errp)
{
    char *error;

    return vmfs_cluster_lock_for_bitmaps(bs, errp)
               ?: vmfs_cluster_error(vmfs_node_remove_bitmap(
                                         vmfs_cluster_node(bs), name, &error),
                                     &error, errp);
}
