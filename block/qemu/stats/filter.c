/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The scsi-stats filter: passes every request on, and tells the core of it. */

#include "qemu/osdep.h"
#include <scsi/sg.h>
#include "block/block-io.h"
#include "block/block_int.h"
#include "qapi/error.h"
#include "qemu/module.h"
#include "qemu/option.h"
#include "qobject/qdict.h"
#include "filter.h"

/* vscsiStats' handles start here too. */
#define FIRST_HANDLE 8192

typedef struct BDRVScsiStatsState {
    /* A VmfsStats, or NULL until the first start; set once, under the BQL. */
    void *stats;
    VmfsStatsSettings settings;
    uint64_t handle;
} BDRVScsiStatsState;

typedef struct ScsiStatsRequest {
    VmfsStats *stats; /* NULL if the request is not counted */
    VmfsStatsTicket ticket;
} ScsiStatsRequest;

static BlockDriver bdrv_scsi_stats;

static QemuOptsList scsi_stats_opts = {
    .name = "scsi-stats",
    .head = QTAILQ_HEAD_INITIALIZER(scsi_stats_opts.head),
    .desc = {{.name = "enabled", .type = QEMU_OPT_BOOL},
             {.name = "window", .type = QEMU_OPT_NUMBER},
             {.name = "history-interval-ms", .type = QEMU_OPT_NUMBER},
             {.name = "cache-block-size", .type = QEMU_OPT_SIZE},
             {/* end of list */}},
};

GPtrArray *scsi_stats_select(const char *node_name, Error **errp)
{
    BlockDriverState *bs = node_name ? bdrv_find_node(node_name) : NULL;
    GPtrArray *nodes;

    if (node_name && !bs) {
        error_setg(errp, "There is no node called '%s'", node_name);
        return NULL;
    }
    if (bs && bs->drv != &bdrv_scsi_stats) {
        error_setg(errp, "Node '%s' is not a scsi-stats node", node_name);
        return NULL;
    }

    nodes = g_ptr_array_new();
    for (BlockDriverState *n = bdrv_next_node(NULL); n; n = bdrv_next_node(n)) {
        if (n->drv == &bdrv_scsi_stats && (!bs || n == bs)) {
            g_ptr_array_add(nodes, n);
        }
    }
    return nodes;
}

VmfsStats *scsi_stats_new(BlockDriverState *bs)
{
    BDRVScsiStatsState *s = bs->opaque;

    return vmfs_stats_new(bs->node_name, s->handle, &s->settings);
}

VmfsStats *scsi_stats_peek(BlockDriverState *bs)
{
    BDRVScsiStatsState *s = bs->opaque;

    return qatomic_load_acquire(&s->stats);
}

VmfsStats *scsi_stats_get(BlockDriverState *bs)
{
    BDRVScsiStatsState *s = bs->opaque;

    GLOBAL_STATE_CODE();
    if (!s->stats) {
        qatomic_store_release(&s->stats, scsi_stats_new(bs));
    }
    return s->stats;
}

static bool scsi_stats_read_options(QDict *options, VmfsStatsSettings *settings,
                                    bool *enabled, Error **errp)
{
    QemuOpts *opts = qemu_opts_create(&scsi_stats_opts, NULL, 0, &error_abort);
    VmfsStatsSettings defaults = vmfs_stats_default_settings();
    bool absorbed = qemu_opts_absorb_qdict(opts, options, errp);
    g_autofree char *problem = NULL;

    *enabled = qemu_opt_get_bool(opts, "enabled", true);
    *settings = (VmfsStatsSettings){
        .window = qemu_opt_get_number(opts, "window", defaults.window),
        .history_interval_ms = qemu_opt_get_number(
            opts, "history-interval-ms", defaults.history_interval_ms),
        .cache_block_size = qemu_opt_get_size(opts, "cache-block-size",
                                              defaults.cache_block_size),
    };
    qemu_opts_del(opts);
    if (!absorbed) {
        return false;
    }

    problem = vmfs_stats_check_settings(settings);
    if (problem) {
        error_setg(errp, "%s", problem);
    }
    return !problem;
}

static int GRAPH_UNLOCKED scsi_stats_open(BlockDriverState *bs, QDict *options,
                                          int flags, Error **errp)
{
    static uint64_t next_handle = FIRST_HANDLE;
    BDRVScsiStatsState *s = bs->opaque;
    bool enabled;
    int ret;

    if (!scsi_stats_read_options(options, &s->settings, &enabled, errp)) {
        return -EINVAL;
    }
    ret = bdrv_open_file_child(NULL, options, "file", bs, errp);
    if (ret < 0) {
        return ret;
    }

    GRAPH_RDLOCK_GUARD_MAINLOOP();

    /*
     * A node drops discards by default.  Leave that choice to a child that was
     * set up by itself; one that is defined inline relies on its parent's.
     */
    if (bs->file->bs->inherits_from != bs &&
        !qdict_haskey(bs->explicit_options, BDRV_OPT_DISCARD)) {
        bs->open_flags |= BDRV_O_UNMAP;
    }

    /* FUA is emulated below us if need be, so that it counts as no flush. */
    bs->supported_write_flags = BDRV_REQ_WRITE_UNCHANGED | BDRV_REQ_FUA;
    bs->supported_zero_flags =
        bs->supported_write_flags | BDRV_REQ_MAY_UNMAP |
        (bs->file->bs->supported_zero_flags & BDRV_REQ_NO_FALLBACK);
    bs->sg = bdrv_is_sg(bs->file->bs);

    s->handle = next_handle++;
    if (enabled) {
        vmfs_stats_start(scsi_stats_get(bs));
    }
    return 0;
}

static void scsi_stats_close(BlockDriverState *bs)
{
    vmfs_stats_free(scsi_stats_peek(bs));
}

/* Our own options cannot change, which the block layer checks for us. */
static int scsi_stats_reopen_prepare(BDRVReopenState *state,
                                     BlockReopenQueue *queue, Error **errp)
{
    return 0;
}

/* Let the child split requests, so that we count them as they were issued. */
static void GRAPH_RDLOCK scsi_stats_refresh_limits(BlockDriverState *bs,
                                                   Error **errp)
{
    bs->bl.max_hw_transfer =
        MIN_NON_ZERO(bs->bl.max_hw_transfer, bs->bl.max_transfer);
    bs->bl.max_transfer = 0;
    bs->bl.pdiscard_alignment = 0;
}

static inline void scsi_stats_begin(BlockDriverState *bs, ScsiStatsRequest *req,
                                    VmfsStatsKind kind, int64_t offset,
                                    int64_t bytes)
{
    req->stats = scsi_stats_peek(bs);
    if (req->stats) {
        vmfs_stats_begin(req->stats, &req->ticket, kind, offset, bytes);
    }
}

static inline int scsi_stats_end(ScsiStatsRequest *req, int ret)
{
    if (req->stats) {
        vmfs_stats_end(req->stats, &req->ticket, ret);
    }
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
scsi_stats_co_preadv_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                          QEMUIOVector *qiov, size_t qiov_offset,
                          BdrvRequestFlags flags)
{
    ScsiStatsRequest req;

    scsi_stats_begin(bs, &req, VMFS_STATS_READ, offset, bytes);
    return scsi_stats_end(&req, bdrv_co_preadv_part(bs->file, offset, bytes,
                                                    qiov, qiov_offset, flags));
}

static int coroutine_fn GRAPH_RDLOCK
scsi_stats_co_pwritev_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                           QEMUIOVector *qiov, size_t qiov_offset,
                           BdrvRequestFlags flags)
{
    ScsiStatsRequest req;

    scsi_stats_begin(bs, &req, VMFS_STATS_WRITE, offset, bytes);
    return scsi_stats_end(&req, bdrv_co_pwritev_part(bs->file, offset, bytes,
                                                     qiov, qiov_offset, flags));
}

static int coroutine_fn GRAPH_RDLOCK
scsi_stats_co_pwritev_compressed_part(BlockDriverState *bs, int64_t offset,
                                      int64_t bytes, QEMUIOVector *qiov,
                                      size_t qiov_offset)
{
    return scsi_stats_co_pwritev_part(bs, offset, bytes, qiov, qiov_offset,
                                      BDRV_REQ_WRITE_COMPRESSED);
}

static int coroutine_fn GRAPH_RDLOCK
scsi_stats_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset, int64_t bytes,
                            BdrvRequestFlags flags)
{
    ScsiStatsRequest req;

    scsi_stats_begin(bs, &req, VMFS_STATS_ZERO_WRITE, offset, bytes);
    return scsi_stats_end(
        &req, bdrv_co_pwrite_zeroes(bs->file, offset, bytes, flags));
}

static int coroutine_fn GRAPH_RDLOCK
scsi_stats_co_pdiscard(BlockDriverState *bs, int64_t offset, int64_t bytes)
{
    ScsiStatsRequest req;

    scsi_stats_begin(bs, &req, VMFS_STATS_DISCARD, offset, bytes);
    return scsi_stats_end(&req, bdrv_co_pdiscard(bs->file, offset, bytes));
}

static int coroutine_fn GRAPH_RDLOCK scsi_stats_co_flush(BlockDriverState *bs)
{
    ScsiStatsRequest req;

    /* Without this callback too, only a child that we may write is flushed. */
    if (!bs->file ||
        !(bs->file->perm & (BLK_PERM_WRITE | BLK_PERM_WRITE_UNCHANGED))) {
        return 0;
    }
    scsi_stats_begin(bs, &req, VMFS_STATS_FLUSH, 0, 0);
    return scsi_stats_end(&req, bdrv_co_flush(bs->file->bs));
}

/* scsi-block and scsi-generic send their commands this way. */
static int coroutine_fn GRAPH_RDLOCK
scsi_stats_co_ioctl(BlockDriverState *bs, unsigned long int request, void *buf)
{
    ScsiStatsRequest req = {.stats = scsi_stats_peek(bs)};
    sg_io_hdr_t *io = buf;
    int ret;

    if (request != SG_IO || !req.stats ||
        !vmfs_stats_begin_cdb(req.stats, &req.ticket, io->cmdp, io->cmd_len,
                              io->dxfer_len)) {
        return bdrv_co_ioctl(bs->file->bs, request, buf);
    }
    ret = bdrv_co_ioctl(bs->file->bs, request, buf);
    scsi_stats_end(&req, !ret && (io->status || io->host_status) ? -EIO : ret);
    return ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK
scsi_stats_co_getlength(BlockDriverState *bs)
{
    return bdrv_co_getlength(bs->file->bs);
}

static void coroutine_fn GRAPH_RDLOCK scsi_stats_co_eject(BlockDriverState *bs,
                                                          bool eject)
{
    bdrv_co_eject(bs->file->bs, eject);
}

static void coroutine_fn GRAPH_RDLOCK
scsi_stats_co_lock_medium(BlockDriverState *bs, bool locked)
{
    bdrv_co_lock_medium(bs->file->bs, locked);
}

static void GRAPH_RDLOCK scsi_stats_cancel_in_flight(BlockDriverState *bs)
{
    bdrv_cancel_in_flight(bs->file->bs);
}

static BlockDriver bdrv_scsi_stats = {
    .format_name = "scsi-stats",
    .instance_size = sizeof(BDRVScsiStatsState),
    .is_filter = true,

    .bdrv_open = scsi_stats_open,
    .bdrv_close = scsi_stats_close,
    .bdrv_reopen_prepare = scsi_stats_reopen_prepare,
    .bdrv_child_perm = bdrv_default_perms,
    .bdrv_refresh_limits = scsi_stats_refresh_limits,

    .bdrv_co_preadv_part = scsi_stats_co_preadv_part,
    .bdrv_co_pwritev_part = scsi_stats_co_pwritev_part,
    .bdrv_co_pwritev_compressed_part = scsi_stats_co_pwritev_compressed_part,
    .bdrv_co_pwrite_zeroes = scsi_stats_co_pwrite_zeroes,
    .bdrv_co_pdiscard = scsi_stats_co_pdiscard,
    .bdrv_co_flush = scsi_stats_co_flush,
    .bdrv_co_ioctl = scsi_stats_co_ioctl,

    .bdrv_co_getlength = scsi_stats_co_getlength,
    .bdrv_co_eject = scsi_stats_co_eject,
    .bdrv_co_lock_medium = scsi_stats_co_lock_medium,
    .bdrv_cancel_in_flight = scsi_stats_cancel_in_flight,
};

static void scsi_stats_register(void)
{
    bdrv_register(&bdrv_scsi_stats);
}

block_init(scsi_stats_register);
