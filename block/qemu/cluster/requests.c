/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Requests to a vmfs-cluster node. */

#include "qemu/osdep.h"
#include <scsi/sg.h>
#include "block/block_int.h"
#include "scsi/constants.h"
#include "scsi/utils.h"
#include "driver.h"
#include "notes.h"

static VmfsHostVector vmfs_cluster_vector(QEMUIOVector *qiov, int64_t bytes)
{
    return (VmfsHostVector){qiov->iov, qiov->niov, bytes};
}

int coroutine_fn vmfs_cluster_co_preadv(BlockDriverState *bs, int64_t offset,
                                        int64_t bytes, QEMUIOVector *qiov,
                                        BdrvRequestFlags flags)
{
    return vmfs_node_read(vmfs_cluster_node(bs), offset,
                          vmfs_cluster_vector(qiov, bytes));
}

int coroutine_fn vmfs_cluster_co_pwritev(BlockDriverState *bs, int64_t offset,
                                         int64_t bytes, QEMUIOVector *qiov,
                                         BdrvRequestFlags flags)
{
    return vmfs_cluster_co_relock(bs)
               ?: vmfs_node_write(vmfs_cluster_node(bs), offset,
                                  vmfs_cluster_vector(qiov, bytes),
                                  flags & BDRV_REQ_FUA);
}

int coroutine_fn vmfs_cluster_co_pwrite_zeroes(BlockDriverState *bs,
                                               int64_t offset, int64_t bytes,
                                               BdrvRequestFlags flags)
{
    int ret = vmfs_cluster_co_relock(bs)
                  ?: vmfs_node_write_zeroes(vmfs_cluster_node(bs), offset,
                                            bytes, flags & BDRV_REQ_MAY_UNMAP,
                                            flags & BDRV_REQ_NO_FALLBACK);

    if (ret == 0 && (flags & BDRV_REQ_FUA)) {
        ret = vmfs_node_flush(vmfs_cluster_node(bs));
    }
    return ret;
}

int coroutine_fn vmfs_cluster_co_pdiscard(BlockDriverState *bs, int64_t offset,
                                          int64_t bytes)
{
    return vmfs_cluster_co_relock(bs)
               ?: vmfs_node_discard(vmfs_cluster_node(bs), offset, bytes);
}

/* Even with cache.no-flush, a flush makes writes outlive this process. */
int coroutine_fn vmfs_cluster_co_flush_to_os(BlockDriverState *bs)
{
    if (!(bs->open_flags & BDRV_O_NO_FLUSH)) {
        return 0;
    }
    return vmfs_node_commit(vmfs_cluster_node(bs));
}

int coroutine_fn vmfs_cluster_co_flush(BlockDriverState *bs)
{
    return vmfs_node_flush(vmfs_cluster_node(bs));
}

int coroutine_fn vmfs_cluster_co_block_status(BlockDriverState *bs,
                                              bool want_zero, int64_t offset,
                                              int64_t bytes, int64_t *pnum,
                                              int64_t *map,
                                              BlockDriverState **file)
{
    bool zeros = false;
    int64_t length = bytes;

    if (want_zero) {
        length = vmfs_node_status(vmfs_cluster_node(bs), offset, bytes, &zeros);
    }
    if (length < 0) {
        return (int)length;
    }
    /* Only the end of the file can leave a run unaligned. */
    *pnum = MIN(ROUND_UP(length, bs->bl.request_alignment), bytes);
    *map = offset;
    *file = bs;
    return (zeros ? BDRV_BLOCK_ZERO : BDRV_BLOCK_DATA) |
           BDRV_BLOCK_OFFSET_VALID;
}

int coroutine_fn vmfs_cluster_co_copy_range_from(
    BlockDriverState *bs, BdrvChild *src, int64_t src_offset, BdrvChild *dst,
    int64_t dst_offset, int64_t bytes, BdrvRequestFlags read_flags,
    BdrvRequestFlags write_flags)
{
    return bdrv_co_copy_range_to(src, src_offset, dst, dst_offset, bytes,
                                 read_flags, write_flags);
}

int coroutine_fn vmfs_cluster_co_copy_range_to(
    BlockDriverState *bs, BdrvChild *src, int64_t src_offset, BdrvChild *dst,
    int64_t dst_offset, int64_t bytes, BdrvRequestFlags read_flags,
    BdrvRequestFlags write_flags)
{
    if (!vmfs_cluster_is_node(src->bs)) {
        return -ENOTSUP;
    }
    return vmfs_cluster_co_relock(bs)
               ?: vmfs_node_copy(vmfs_cluster_node(src->bs), src_offset,
                                 vmfs_cluster_node(bs), dst_offset, bytes,
                                 write_flags & BDRV_REQ_FUA);
}

static int coroutine_fn vmfs_cluster_co_sg_io(BlockDriverState *bs,
                                              sg_io_hdr_t *io)
{
    struct iovec whole = {io->dxferp, io->dxfer_len};
    VmfsScsiCommand command = {
        .cdb = io->cmdp,
        .cdb_size = io->cmd_len,
        .writes = io->dxfer_direction == SG_DXFER_TO_DEV,
        .data = {io->iovec_count ? io->dxferp : &whole, io->iovec_count ?: 1,
                 io->dxfer_direction == SG_DXFER_NONE ? 0 : io->dxfer_len},
        .sense = io->sbp,
        .sense_size = io->mx_sb_len,
    };
    int ret = 0;

    /* An inactive node is asked what it is, and must not lock for that. */
    if (!(bs->open_flags & BDRV_O_INACTIVE)) {
        ret = vmfs_cluster_co_relock(bs);
    }
    ret = ret ?: vmfs_node_scsi(vmfs_cluster_node(bs), &command);
    if (ret < 0) {
        return ret;
    }
    io->status = command.status;
    io->host_status = SCSI_HOST_OK;
    io->driver_status = command.sense_size ? SG_ERR_DRIVER_SENSE : 0;
    io->sb_len_wr = command.sense_size;
    io->resid = command.untransferred;
    return 0;
}

/* What scsi-block and scsi-generic need, of a physical raw device mapping. */
int coroutine_fn vmfs_cluster_co_ioctl(BlockDriverState *bs,
                                       unsigned long int request, void *buf)
{
    if (!vmfs_node_passes_commands(vmfs_cluster_node(bs))) {
        return -ENOTSUP;
    }
    switch (request) {
    case SG_IO:
        return vmfs_cluster_co_sg_io(bs, buf);
    case SG_GET_VERSION_NUM:
        *(int *)buf = 30000;
        return 0;
    case SG_GET_SCSI_ID:
        *(struct sg_scsi_id *)buf = (struct sg_scsi_id){.scsi_type = TYPE_DISK};
        return 0;
    default:
        return -EINVAL;
    }
}
