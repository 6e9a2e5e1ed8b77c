/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The vmfs-cluster protocol driver: one file on a shared volume. */

#include "qemu/osdep.h"
#include "block/aio-wait.h"
#include "block/block-io.h"
#include "block/block_int.h"
#include "monitor/monitor.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/module.h"
#include "qobject/qdict.h"
#include "driver.h"

VmfsClusterNodeList vmfs_cluster_nodes =
    QTAILQ_HEAD_INITIALIZER(vmfs_cluster_nodes);

int vmfs_cluster_error(int ret, char **message, Error **errp)
{
    if (ret < 0) {
        error_setg(errp, "%s", *message);
        free(*message);
    }
    return ret;
}

static void coroutine_fn vmfs_cluster_call_entry(void *opaque)
{
    VmfsClusterCall *call = opaque;

    call->ret = call->fn(call);
    call->done = true;
    aio_wait_kick();
}

int vmfs_cluster_call(VmfsClusterCall call, Error **errp)
{
    if (qemu_in_coroutine()) {
        call.ret = call.fn(&call);
    } else {
        qemu_coroutine_enter(
            qemu_coroutine_create(vmfs_cluster_call_entry, &call));
        AIO_WAIT_WHILE_UNLOCKED(NULL, !call.done);
    }
    return vmfs_cluster_error(call.ret, &call.error, errp);
}

static int vmfs_cluster_do_open(VmfsClusterCall *call)
{
    BDRVVmfsClusterState *s = call->s;

    return vmfs_node_open(call->opaque, s->access, s->inactive, s->if_silent,
                          &s->node, &call->error);
}

static int vmfs_cluster_do_close(VmfsClusterCall *call)
{
    return vmfs_node_close(call->s->node, &call->error);
}

static int vmfs_cluster_open(BlockDriverState *bs, QDict *options, int flags,
                             Error **errp)
{
    BDRVVmfsClusterState *s = bs->opaque;
    g_autoptr(VmfsClusterOptions) opts =
        vmfs_cluster_take_options(options, errp);
    VmfsNodeOptions node_options;
    int ret;

    if (!opts) {
        return -EINVAL;
    }
    node_options = vmfs_cluster_node_options(opts);
    s->bs = bs;
    if (monitor_cur()) {
        s->if_silent = VMFS_IF_SILENT_DEFER;
    } else if (vmfs_cluster_has_monitor()) {
        s->if_silent = VMFS_IF_SILENT_LOOK_AHEAD;
    }
    s->inactive = flags & BDRV_O_INACTIVE;
    if (bs->force_share) {
        s->access = VMFS_ACCESS_PEEK;
    } else if (opts->multi_writer) {
        s->access = VMFS_ACCESS_MULTI_WRITER;
    } else if (vmfs_cluster_always_writes(flags)) {
        s->access = VMFS_ACCESS_WRITE;
    } else {
        s->access = VMFS_ACCESS_READ;
    }
    ret = vmfs_cluster_call(
        (VmfsClusterCall){vmfs_cluster_do_open, s, &node_options}, errp);
    g_free((void *)node_options.portals);
    if (ret < 0) {
        return ret;
    }

    bs->supported_write_flags = BDRV_REQ_FUA;
    bs->supported_zero_flags =
        BDRV_REQ_FUA | BDRV_REQ_MAY_UNMAP | BDRV_REQ_NO_FALLBACK;
    bs->supported_truncate_flags = BDRV_REQ_ZERO_WRITE;
    QTAILQ_INSERT_TAIL(&vmfs_cluster_nodes, s, next);
    s->opened_unlocked = vmfs_node_was_lock_deferred(s->node);
    if (!s->inactive && !s->opened_unlocked) {
        vmfs_cluster_load_bitmaps(bs);
    }
    return 0;
}

static bool vmfs_cluster_tool_has_failed;

/*
 * A close cannot fail, and "qemu-img convert" flushes only there. So that it
 * does not report success for data that is gone, this overrules the exit
 * status, after all of the program's own atexit() work.
 */
static void __attribute__((destructor)) vmfs_cluster_fail_tool(void)
{
    if (vmfs_cluster_tool_has_failed) {
        fflush(NULL);
        _exit(EXIT_FAILURE);
    }
}

static void vmfs_cluster_close(BlockDriverState *bs)
{
    BDRVVmfsClusterState *s = bs->opaque;
    Error *err = NULL;

    QTAILQ_REMOVE(&vmfs_cluster_nodes, s, next);
    if (vmfs_cluster_store_bitmaps(bs, &err) < 0) {
        warn_report_err(g_steal_pointer(&err));
    }
    vmfs_cluster_call((VmfsClusterCall){vmfs_cluster_do_close, s}, &err);
    if (err && bdrv_is_read_only(bs)) {
        warn_report_err(err);
    } else if (err) {
        error_reportf_err(err, "unflushed writes may be lost: ");
        vmfs_cluster_tool_has_failed = !vmfs_cluster_has_monitor();
    }
}

static int64_t coroutine_fn vmfs_cluster_co_getlength(BlockDriverState *bs)
{
    return vmfs_node_size(vmfs_cluster_node(bs));
}

static int64_t coroutine_fn vmfs_cluster_co_allocated(BlockDriverState *bs)
{
    return vmfs_node_allocated(vmfs_cluster_node(bs));
}

static void vmfs_cluster_refresh_limits(BlockDriverState *bs, Error **errp)
{
    bs->bl.request_alignment = vmfs_node_alignment(vmfs_cluster_node(bs));
    bs->bl.pdiscard_alignment = 4096;
    bs->bl.max_hw_transfer = vmfs_node_max_command(vmfs_cluster_node(bs));
    bs->bl.max_pdiscard = bs->bl.max_pwrite_zeroes = INT64_MAX & ~4095;
}

static void vmfs_cluster_refresh_filename(BlockDriverState *bs)
{
    BDRVVmfsClusterState *s = bs->opaque;
    char *url = vmfs_node_url(s->node);

    if (strlen(url) < sizeof(bs->exact_filename)) {
        pstrcpy(bs->exact_filename, sizeof(bs->exact_filename), url);
    }
    free(url);
}

static char *vmfs_cluster_dirname(BlockDriverState *bs, Error **errp)
{
    char *url = vmfs_node_url(vmfs_cluster_node(bs));
    char *dirname = g_strndup(url, strrchr(url, '/') + 1 - url);

    free(url);
    return dirname;
}

static const char *const vmfs_cluster_strong_opts[] = {
    "lun",           "path",
    "portals.",      "initiator-name",
    "user",          "password-secret",
    "target-user",   "target-password-secret",
    "header-digest", NULL,
};

static BlockDriver bdrv_vmfs_cluster = {
    .format_name = "vmfs-cluster",
    .protocol_name = "vmfs",
    .instance_size = sizeof(BDRVVmfsClusterState),
    .create_opts = &vmfs_cluster_create_opts,
    .strong_runtime_opts = vmfs_cluster_strong_opts,
    .mutable_opts = vmfs_cluster_mutable_opts,

    .bdrv_parse_filename = vmfs_cluster_parse_filename,
    .bdrv_open = vmfs_cluster_open,
    .bdrv_close = vmfs_cluster_close,
    .bdrv_co_create = vmfs_cluster_co_create,
    .bdrv_co_create_opts = vmfs_cluster_co_create_opts,
    .bdrv_co_delete_file = vmfs_cluster_co_delete_file,
    .bdrv_has_zero_init = bdrv_has_zero_init_1,

    .bdrv_reopen_prepare = vmfs_cluster_reopen_prepare,
    .bdrv_reopen_commit_post = vmfs_cluster_reopen_end,
    .bdrv_reopen_abort = vmfs_cluster_reopen_abort,
    .bdrv_check_perm = vmfs_cluster_check_perm,
    .bdrv_set_perm = vmfs_cluster_set_perm,
    .bdrv_inactivate = vmfs_cluster_inactivate,
    .bdrv_co_invalidate_cache = vmfs_cluster_co_invalidate_cache,

    .bdrv_co_preadv = vmfs_cluster_co_preadv,
    .bdrv_co_pwritev = vmfs_cluster_co_pwritev,
    .bdrv_co_pwrite_zeroes = vmfs_cluster_co_pwrite_zeroes,
    .bdrv_co_pdiscard = vmfs_cluster_co_pdiscard,
    .bdrv_co_flush_to_os = vmfs_cluster_co_flush_to_os,
    .bdrv_co_flush_to_disk = vmfs_cluster_co_flush,
    .bdrv_co_block_status = vmfs_cluster_co_block_status,
    .bdrv_co_copy_range_from = vmfs_cluster_co_copy_range_from,
    .bdrv_co_copy_range_to = vmfs_cluster_co_copy_range_to,
    .bdrv_co_ioctl = vmfs_cluster_co_ioctl,
    .bdrv_co_truncate = vmfs_cluster_co_truncate,
    .bdrv_co_getlength = vmfs_cluster_co_getlength,
    .bdrv_co_get_allocated_file_size = vmfs_cluster_co_allocated,

    .bdrv_supports_persistent_dirty_bitmap = vmfs_cluster_supports_bitmaps,
    .bdrv_co_can_store_new_dirty_bitmap = vmfs_cluster_co_add_bitmap,
    .bdrv_co_remove_persistent_dirty_bitmap = vmfs_cluster_co_remove_bitmap,

    .bdrv_refresh_limits = vmfs_cluster_refresh_limits,
    .bdrv_refresh_filename = vmfs_cluster_refresh_filename,
    .bdrv_dirname = vmfs_cluster_dirname,
};

static void bdrv_vmfs_cluster_init(void)
{
    bdrv_register(&bdrv_vmfs_cluster);
}

block_init(bdrv_vmfs_cluster_init);
