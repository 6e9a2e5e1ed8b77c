/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Creating, resizing and deleting the file of a vmfs-cluster node. */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "qapi/error.h"
#include "qemu/option.h"
#include "driver.h"

static int vmfs_cluster_provision(PreallocMode prealloc, Error **errp)
{
    switch (prealloc) {
    case PREALLOC_MODE_OFF:
        return VMFS_PROVISION_THIN;
    case PREALLOC_MODE_FALLOC:
        return VMFS_PROVISION_THICK;
    case PREALLOC_MODE_FULL:
        return VMFS_PROVISION_ZEROED;
    default:
        error_setg(errp, "preallocation must be off, falloc or full");
        return -ENOTSUP;
    }
}

int coroutine_fn vmfs_cluster_co_truncate(BlockDriverState *bs, int64_t offset,
                                          bool exact, PreallocMode prealloc,
                                          BdrvRequestFlags flags, Error **errp)
{
    int provision = vmfs_cluster_provision(prealloc, errp);
    char *error;

    if (provision < 0) {
        return provision;
    }
    if (vmfs_cluster_co_relock(bs) < 0) {
        error_setg(errp, "the file could not be locked again");
        return -EIO;
    }
    return vmfs_cluster_error(
        vmfs_node_truncate(vmfs_cluster_node(bs), offset, provision, &error),
        &error, errp);
}

int coroutine_fn vmfs_cluster_co_delete_file(BlockDriverState *bs, Error **errp)
{
    char *error;

    return vmfs_cluster_error(vmfs_node_delete(vmfs_cluster_node(bs), &error),
                              &error, errp);
}

int coroutine_fn vmfs_cluster_co_create(BlockdevCreateOptions *options,
                                        Error **errp)
{
    BlockdevCreateOptionsVmfsCluster *opts = &options->u.vmfs_cluster;
    VmfsNodeOptions node_options = vmfs_cluster_locate(opts->location);
    char *error;
    int ret;

    QEMU_BUILD_BUG_ON((int)VMFS_CLUSTER_PROVISION_ZEROED !=
                      (int)VMFS_PROVISION_ZEROED);
    ret = vmfs_node_create(&node_options, opts->size,
                           (VmfsProvision)opts->provision, &error);
    g_free((void *)node_options.portals);
    return vmfs_cluster_error(ret, &error, errp);
}

int coroutine_fn vmfs_cluster_co_create_opts(BlockDriver *drv,
                                             const char *filename,
                                             QemuOpts *opts, Error **errp)
{
    uint64_t size = qemu_opt_get_size_del(opts, BLOCK_OPT_SIZE, 0);
    g_autofree char *prealloc = qemu_opt_get_del(opts, BLOCK_OPT_PREALLOC);
    int ret = vmfs_cluster_provision(
        qapi_enum_parse(&PreallocMode_lookup, prealloc ?: "off", -1, NULL),
        errp);
    VmfsProvision provision = ret;
    char *lun, *path, *error;

    if (ret < 0) {
        return ret;
    }
    ret = vmfs_split_url(filename, &lun, &path, &error);
    if (ret == 0) {
        VmfsNodeOptions options =
            vmfs_cluster_locate(&(VmfsClusterLocation){lun, path});

        ret = vmfs_node_create(&options, ROUND_UP(size, BDRV_SECTOR_SIZE),
                               provision, &error);
        g_free((void *)options.portals);
        free(lun);
        free(path);
    }
    return vmfs_cluster_error(ret, &error, errp);
}

QemuOptsList vmfs_cluster_create_opts = {
    .name = "vmfs-cluster-create-opts",
    .head = QTAILQ_HEAD_INITIALIZER(vmfs_cluster_create_opts.head),
    .desc = {{
                 .name = BLOCK_OPT_SIZE,
                 .type = QEMU_OPT_SIZE,
                 .help = "The file's size",
             },
             {
                 .name = BLOCK_OPT_PREALLOC,
                 .type = QEMU_OPT_STRING,
                 .help = "off (thin), falloc (thick) or full (zeroed)",
             },
             {/* end of list */}},
};
