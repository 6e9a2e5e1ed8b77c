/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Requests to a vmdk-chain node. */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "vmdk-chain.h"

static VmdkRequest vmdk_chain_request(int64_t offset, int64_t bytes,
                                      QEMUIOVector *qiov, size_t qiov_offset,
                                      BdrvRequestFlags flags)
{
    return (VmdkRequest){
        .offset = offset,
        .bytes = bytes,
        .parts = qiov ? qiov->iov : NULL,
        .part_count = qiov ? qiov->niov : 0,
        .skip = qiov_offset,
        .unchanged = flags & BDRV_REQ_WRITE_UNCHANGED,
        .may_unmap = flags & BDRV_REQ_MAY_UNMAP,
    };
}

int coroutine_fn vmdk_chain_co_preadv_part(BlockDriverState *bs, int64_t offset,
                                           int64_t bytes, QEMUIOVector *qiov,
                                           size_t qiov_offset,
                                           BdrvRequestFlags flags)
{
    VmdkRequest req = vmdk_chain_request(offset, bytes, qiov, qiov_offset, 0);

    return vmdk_node_read(vmdk_chain_traced(bs), &req);
}

int coroutine_fn vmdk_chain_co_pwritev_part(BlockDriverState *bs,
                                            int64_t offset, int64_t bytes,
                                            QEMUIOVector *qiov,
                                            size_t qiov_offset,
                                            BdrvRequestFlags flags)
{
    VmdkRequest req =
        vmdk_chain_request(offset, bytes, qiov, qiov_offset, flags);

    return vmdk_node_write(vmdk_chain_traced(bs), &req);
}

int coroutine_fn vmdk_chain_co_pwritev_compressed_part(BlockDriverState *bs,
                                                       int64_t offset,
                                                       int64_t bytes,
                                                       QEMUIOVector *qiov,
                                                       size_t qiov_offset)
{
    VmdkNode *node = vmdk_chain_traced(bs);

    if (!vmdk_node_info(node).compressed) {
        return -ENOTSUP;
    }
    /* qemu-img ends with an empty write, whose failure it does report. */
    if (!bytes) {
        return bdrv_co_flush(bs);
    }
    return vmdk_chain_co_pwritev_part(bs, offset, bytes, qiov, qiov_offset, 0);
}

int coroutine_fn vmdk_chain_co_pwrite_zeroes(BlockDriverState *bs,
                                             int64_t offset, int64_t bytes,
                                             BdrvRequestFlags flags)
{
    VmdkRequest req = vmdk_chain_request(offset, bytes, NULL, 0, flags);

    return vmdk_node_write_zeroes(vmdk_chain_traced(bs), &req);
}

int coroutine_fn vmdk_chain_co_pdiscard(BlockDriverState *bs, int64_t offset,
                                        int64_t bytes)
{
    VmdkRequest req = vmdk_chain_request(offset, bytes, NULL, 0, 0);

    if (!QEMU_IS_ALIGNED(offset | bytes, BDRV_SECTOR_SIZE)) {
        return -ENOTSUP;
    }
    return vmdk_node_discard(vmdk_chain_traced(bs), &req);
}

/* The block layer flushes the files afterwards. */
int coroutine_fn vmdk_chain_co_flush_to_os(BlockDriverState *bs)
{
    if (!vmdk_chain_node_of(bs) || !bdrv_is_writable(bs)) {
        return 0;
    }
    return vmdk_node_commit(vmdk_chain_traced(bs));
}

int coroutine_fn vmdk_chain_co_block_status(BlockDriverState *bs,
                                            bool want_zero, int64_t offset,
                                            int64_t bytes, int64_t *pnum,
                                            int64_t *map,
                                            BlockDriverState **file)
{
    VmdkNode *node = vmdk_chain_traced(bs);
    VmdkRequest req = vmdk_chain_request(offset, bytes, NULL, 0, 0);
    VmdkPiece piece;
    /*
     * block-stream copies all that is allocated, and a flat extent has every
     * sector.  With nothing below, its holes read the same when unallocated.
     */
    bool through_files = !want_zero && !bs->backing && bdrv_is_read_only(bs);
    int ret = vmdk_node_map(node, &req, through_files, &piece);

    if (ret < 0) {
        return ret;
    }
    *pnum = piece.bytes;
    if (!piece.allocated) {
        return 0;
    }
    if (piece.zeros) {
        return BDRV_BLOCK_ZERO;
    }
    if (!piece.file) {
        return BDRV_BLOCK_DATA |
               (vmdk_node_info(node).compressed ? BDRV_BLOCK_COMPRESSED : 0);
    }
    *map = piece.file_offset;
    *file = piece.file->bs;
    return BDRV_BLOCK_DATA | BDRV_BLOCK_OFFSET_VALID | BDRV_BLOCK_RECURSE;
}

/* New space always reads as zeros, as BDRV_REQ_ZERO_WRITE asks. */
int coroutine_fn vmdk_chain_co_truncate(BlockDriverState *bs, int64_t offset,
                                        bool exact, PreallocMode prealloc,
                                        BdrvRequestFlags flags, Error **errp)
{
    char *message;

    if (prealloc != PREALLOC_MODE_OFF) {
        error_setg(errp, "Unsupported preallocation mode '%s'",
                   PreallocMode_str(prealloc));
        return -ENOTSUP;
    }
    return vmdk_chain_error(
        vmdk_node_resize(vmdk_chain_traced(bs), offset, &message), &message,
        errp);
}

int coroutine_fn vmdk_chain_co_check(BlockDriverState *bs,
                                     BdrvCheckResult *result, BdrvCheckMode fix)
{
    VmdkFindings found;
    int ret =
        vmdk_node_check(vmdk_chain_traced(bs), fix & BDRV_FIX_ERRORS, &found);

    if (ret < 0) {
        result->check_errors++;
        return ret;
    }
    result->corruptions = MIN(found.faults, INT_MAX);
    result->corruptions_fixed = MIN(found.repaired, INT_MAX);
    result->bfi.total_clusters = found.grains;
    result->bfi.allocated_clusters = found.allocated_grains;
    return 0;
}
