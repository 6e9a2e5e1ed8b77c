/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The requests of a flash-cache node. */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "state.h"

static FlashNode *flash_cache_node(BlockDriverState *bs)
{
    return ((BDRVFlashCacheState *)bs->opaque)->node;
}

/*
 * If the inactivation of a graph fails half-way, QEMU goes on writing to nodes
 * that it has inactivated, without a word.
 */
static int coroutine_fn GRAPH_RDLOCK flash_cache_co_revive(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;
    Error *err = NULL;
    char *error;
    int ret;

    if (likely(qatomic_read(&s->active))) {
        return 0;
    }
    ret = flash_cache_co_activate(s, FLASH_AFTER_HAND_OVER, &error);
    if (flash_cache_error(ret, &error, &err) < 0) {
        warn_report_err(err);
    }
    return ret;
}

static int64_t flash_cache_size(BlockDriverState *bs)
{
    return bs->total_sectors << BDRV_SECTOR_BITS;
}

/* As with a block device, a format above cannot grow it by writing. */
static int flash_cache_check_end(BlockDriverState *bs, int64_t end)
{
    BDRVFlashCacheState *s = bs->opaque;

    if (likely(end <= flash_cache_size(bs))) {
        return 0;
    }
    error_report_once_cond(&s->said_past_end,
                           "flash-cache node '%s' takes no write past the end "
                           "of its disk; put a growing format below the cache",
                           bs->node_name);
    return -ENOSPC;
}

static int coroutine_fn GRAPH_RDLOCK
flash_cache_co_preadv(BlockDriverState *bs, int64_t offset, int64_t bytes,
                      QEMUIOVector *qiov, BdrvRequestFlags flags)
{
    return flash_node_read(flash_cache_node(bs), offset,
                           (VmfsHostVector){qiov->iov, qiov->niov, bytes});
}

static int coroutine_fn GRAPH_RDLOCK
flash_cache_co_pwritev(BlockDriverState *bs, int64_t offset, int64_t bytes,
                       QEMUIOVector *qiov, BdrvRequestFlags flags)
{
    return flash_cache_check_end(bs, offset + bytes) ?: flash_cache_co_revive(bs)
               ?: flash_node_write(
                      flash_cache_node(bs), offset,
                      (VmfsHostVector){qiov->iov, qiov->niov, bytes},
                      flags & BDRV_REQ_FUA);
}

static int coroutine_fn GRAPH_RDLOCK
flash_cache_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset,
                             int64_t bytes, BdrvRequestFlags flags)
{
    return flash_cache_check_end(bs, offset + bytes) ?: flash_cache_co_revive(bs)
               ?: flash_node_write_zeroes(flash_cache_node(bs), offset, bytes,
                                          flags & BDRV_REQ_MAY_UNMAP,
                                          flags & BDRV_REQ_FUA);
}

static int coroutine_fn GRAPH_RDLOCK
flash_cache_co_pdiscard(BlockDriverState *bs, int64_t offset, int64_t bytes)
{
    /* A format above may free clusters that lie past the end. */
    bytes = MIN(bytes, flash_cache_size(bs) - offset);
    if (bytes <= 0) {
        return 0;
    }
    return flash_cache_co_revive(bs)
               ?: flash_node_discard(flash_cache_node(bs), offset, bytes);
}

/* With this callback, the block layer leaves the child's flush to us. */
static int coroutine_fn GRAPH_RDLOCK flash_cache_co_flush(BlockDriverState *bs)
{
    if (!bs->file || !(bs->file->perm & BLK_PERM_WRITE)) {
        return 0;
    }
    return flash_node_flush(flash_cache_node(bs));
}

/* It gives no offset, because what lies there may be stale. */
static int coroutine_fn GRAPH_RDLOCK
flash_cache_co_block_status(BlockDriverState *bs, bool want_zero,
                            int64_t offset, int64_t bytes, int64_t *pnum,
                            int64_t *map, BlockDriverState **file)
{
    bool zeros = false, allocated = true;
    int64_t length = bytes;

    if (want_zero) {
        length = flash_node_status(flash_cache_node(bs), offset, bytes, &zeros,
                                   &allocated);
    }
    if (length < 0) {
        return (int)length;
    }
    *pnum = length;
    return (zeros ? BDRV_BLOCK_ZERO : 0) |
           (allocated || !zeros ? BDRV_BLOCK_DATA : 0);
}

typedef struct FlashCacheResize {
    BdrvChild *child;
    int64_t size;
    bool exact;
    PreallocMode prealloc;
    Error **errp;
    int ret;
} FlashCacheResize;

static void coroutine_fn GRAPH_RDLOCK flash_cache_resize_child(void *opaque)
{
    FlashCacheResize *r = opaque;

    r->ret =
        bdrv_co_truncate(r->child, r->size, r->exact, r->prealloc, 0, r->errp);
}

static int coroutine_fn GRAPH_RDLOCK
flash_cache_co_truncate(BlockDriverState *bs, int64_t offset, bool exact,
                        PreallocMode prealloc, BdrvRequestFlags flags,
                        Error **errp)
{
    FlashCacheResize resize = {bs->file, offset, exact, prealloc, errp};
    char *error;
    int ret = flash_node_change_disk(flash_cache_node(bs),
                                     flash_cache_resize_child, &resize, &error);

    flash_cache_error(ret, &error, resize.ret < 0 ? NULL : errp);
    return resize.ret ?: ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK
flash_cache_co_getlength(BlockDriverState *bs)
{
    return bdrv_co_getlength(bs->file->bs);
}

static int coroutine_fn GRAPH_RDLOCK
flash_cache_co_get_info(BlockDriverState *bs, BlockDriverInfo *info)
{
    return bdrv_co_get_info(bs->file->bs, info);
}

void flash_cache_add_requests(BlockDriver *drv)
{
    drv->bdrv_co_preadv = flash_cache_co_preadv;
    drv->bdrv_co_pwritev = flash_cache_co_pwritev;
    drv->bdrv_co_pwrite_zeroes = flash_cache_co_pwrite_zeroes;
    drv->bdrv_co_pdiscard = flash_cache_co_pdiscard;
    drv->bdrv_co_flush = flash_cache_co_flush;
    drv->bdrv_co_block_status = flash_cache_co_block_status;
    drv->bdrv_co_truncate = flash_cache_co_truncate;
    drv->bdrv_co_getlength = flash_cache_co_getlength;
    drv->bdrv_co_get_info = flash_cache_co_get_info;
}
