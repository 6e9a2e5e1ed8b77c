/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Creating disks with vmdk-chain. */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/option.h"
#include "system/block-backend.h"
#include "vmdk-chain.h"

#define BLOCK_OPT_TOOLSVERSION "toolsversion"
#define BLOCK_OPT_ZEROED_GRAIN "zeroed_grain"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(VmdkPlan, vmdk_plan_free)

static int coroutine_fn GRAPH_UNLOCKED
vmdk_chain_format(VmdkPlan *plan, size_t index, BlockBackend *blk,
                  PreallocMode prealloc, Error **errp)
{
    uint64_t flat_size = vmdk_plan_file(plan, index).flat_size;
    char *message;
    int ret = blk_co_truncate(blk, 0, false, PREALLOC_MODE_OFF, 0, errp);

    if (ret >= 0 && flat_size) {
        ret = blk_co_truncate(blk, flat_size, true, prealloc, 0, errp);
    }
    if (ret < 0) {
        return ret;
    }
    GRAPH_RDLOCK_GUARD();
    ret = vmdk_plan_format(plan, index, (BdrvChild *)blk_root(blk), &message);
    return vmdk_chain_error(ret, &message, errp);
}

static BlockBackend *coroutine_fn GRAPH_UNLOCKED
vmdk_chain_open_ref(BlockdevRef *ref, Error **errp)
{
    BlockDriverState *bs = bdrv_co_open_blockdev_ref(ref, errp);
    BlockBackend *blk;

    if (!bs) {
        return NULL;
    }
    /* A volume's file has no name before this. */
    WITH_GRAPH_RDLOCK_GUARD()
    {
        bdrv_refresh_filename(bs);
    }
    blk = blk_co_new_with_bs(
        bs, BLK_PERM_CONSISTENT_READ | BLK_PERM_WRITE | BLK_PERM_RESIZE,
        BLK_PERM_ALL, errp);
    bdrv_co_unref(bs);
    return blk;
}

/* @files holds the extents, and then the descriptor. */
static int coroutine_fn GRAPH_UNLOCKED
vmdk_chain_create_on(BlockdevCreateOptionsVmdkChain *o, GPtrArray *files,
                     Error **errp)
{
    g_autofree const char **paths = g_new0(const char *, files->len);
    g_autoptr(VmdkPlan) plan = NULL;
    VmdkSpec spec = {
        .path = blk_bs(files->pdata[files->len - 1])->filename,
        .size = o->size,
        .subformat =
            o->has_subformat ? VmdkChainSubformat_str(o->subformat) : NULL,
        .parent = o->backing_file,
        .adapter_type = o->has_adapter_type
                            ? BlockdevVmdkAdapterType_str(o->adapter_type)
                            : NULL,
        .hardware_version = o->hwversion,
        .tools_version = o->toolsversion,
        .zeroed_grains = o->zeroed_grain,
        .thick = o->preallocation != PREALLOC_MODE_OFF,
        .extent_paths = paths,
    };
    char *message;
    int ret;

    for (unsigned i = 0; i + 1 < files->len; i++) {
        paths[i] = blk_bs(files->pdata[i])->filename;
    }
    ret =
        vmdk_chain_error(vmdk_plan_new(&spec, &plan, &message), &message, errp);
    if (ret == 0 && vmdk_plan_count(plan) != files->len) {
        error_setg(errp, "The length of 'extents' must be %zu for this disk",
                   vmdk_plan_count(plan) - 1);
        return -EINVAL;
    }
    for (unsigned i = 0; ret == 0 && i < files->len; i++) {
        ret =
            vmdk_chain_format(plan, i, files->pdata[i], o->preallocation, errp);
    }
    return ret;
}

int coroutine_fn vmdk_chain_co_create(BlockdevCreateOptions *options,
                                      Error **errp)
{
    BlockdevCreateOptionsVmdkChain *o = &options->u.vmdk_chain;
    g_autoptr(GPtrArray) files = g_ptr_array_new();
    int ret = -EIO;

    for (BlockdevRefList *next = o->extents;; next = next->next) {
        BlockBackend *blk =
            vmdk_chain_open_ref(next ? next->value : o->file, errp);

        if (!blk) {
            break;
        }
        g_ptr_array_add(files, blk);
        if (!next) {
            ret = vmdk_chain_create_on(o, files, errp);
            break;
        }
    }
    for (unsigned i = 0; i < files->len; i++) {
        blk_co_unref(files->pdata[i]);
    }
    return ret;
}

static int coroutine_fn GRAPH_UNLOCKED
vmdk_chain_create_files(const VmdkSpec *spec, PreallocMode prealloc,
                        QemuOpts *opts, Error **errp)
{
    g_autoptr(VmdkPlan) plan = NULL;
    char *message;
    int ret =
        vmdk_chain_error(vmdk_plan_new(spec, &plan, &message), &message, errp);

    for (size_t i = 0; ret == 0 && i < vmdk_plan_count(plan); i++) {
        const char *path = vmdk_plan_file(plan, i).path;
        BlockBackend *blk;

        ret = bdrv_co_create_file(path, opts, errp);
        if (ret < 0) {
            break;
        }
        blk = blk_co_new_open(path, NULL, NULL,
                              BDRV_O_RDWR | BDRV_O_RESIZE | BDRV_O_PROTOCOL,
                              errp);
        if (!blk) {
            return -EIO;
        }
        ret = vmdk_chain_format(plan, i, blk, prealloc, errp);
        blk_co_unref(blk);
    }
    return ret;
}

int coroutine_fn vmdk_chain_co_create_opts(BlockDriver *drv,
                                           const char *filename, QemuOpts *opts,
                                           Error **errp)
{
    g_autofree char *subformat = qemu_opt_get_del(opts, BLOCK_OPT_SUBFMT);
    g_autofree char *parent = qemu_opt_get_del(opts, BLOCK_OPT_BACKING_FILE);
    g_autofree char *format = qemu_opt_get_del(opts, BLOCK_OPT_BACKING_FMT);
    g_autofree char *adapter = qemu_opt_get_del(opts, BLOCK_OPT_ADAPTER_TYPE);
    g_autofree char *hardware = qemu_opt_get_del(opts, BLOCK_OPT_HWVERSION);
    g_autofree char *tools = qemu_opt_get_del(opts, BLOCK_OPT_TOOLSVERSION);
    g_autofree char *mode = qemu_opt_get_del(opts, BLOCK_OPT_PREALLOC);
    int prealloc =
        qapi_enum_parse(&PreallocMode_lookup, mode, PREALLOC_MODE_OFF, errp);
    VmdkSpec spec = {
        .path = filename,
        .size = qemu_opt_get_size_del(opts, BLOCK_OPT_SIZE, 0),
        .subformat = subformat,
        .parent = parent,
        .adapter_type = adapter,
        .hardware_version = g_strcmp0(hardware, "undefined") ? hardware : NULL,
        .tools_version = tools,
        .zeroed_grains =
            qemu_opt_get_bool_del(opts, BLOCK_OPT_ZEROED_GRAIN, false),
        .thick = prealloc != PREALLOC_MODE_OFF,
    };

    /* A bad mode has set @errp, and come back as the default. */
    if (mode && strcmp(mode, PreallocMode_str(prealloc)) != 0) {
        return -EINVAL;
    }
    if (!vmdk_chain_is_parent_format(format)) {
        error_setg(errp, "The parent of a VMDK must be a VMDK, not %s", format);
        return -EINVAL;
    }
    if (qemu_opt_get_bool_del(opts, BLOCK_OPT_COMPAT6, false)) {
        if (spec.hardware_version) {
            error_setg(errp,
                       "compat6 means hwversion=6; give only one of them");
            return -EINVAL;
        }
        spec.hardware_version = "6";
    }
    return vmdk_chain_create_files(&spec, prealloc, opts, errp);
}

QemuOptsList vmdk_chain_create_opts = {
    .name = "vmdk-chain-create-opts",
    .head = QTAILQ_HEAD_INITIALIZER(vmdk_chain_create_opts.head),
    .desc =
        {
            {BLOCK_OPT_SIZE, QEMU_OPT_SIZE, "The disk's size"},
            {BLOCK_OPT_SUBFMT, QEMU_OPT_STRING,
             "monolithicSparse (default), monolithicFlat, "
             "twoGbMaxExtentSparse, "
             "twoGbMaxExtentFlat, streamOptimized, vmfs, vmfsThin or "
             "vmfsSparse "
             "(default on an ESXi parent)"},
            {BLOCK_OPT_BACKING_FILE, QEMU_OPT_STRING,
             "The parent's descriptor"},
            {BLOCK_OPT_BACKING_FMT, QEMU_OPT_STRING, "vmdk-chain or vmdk"},
            {BLOCK_OPT_ADAPTER_TYPE, QEMU_OPT_STRING,
             "ide, lsilogic, buslogic, legacyESX or pvscsi"},
            {BLOCK_OPT_HWVERSION, QEMU_OPT_STRING,
             "The virtual hardware version"},
            {BLOCK_OPT_COMPAT6, QEMU_OPT_BOOL, "The same as hwversion=6"},
            {BLOCK_OPT_TOOLSVERSION, QEMU_OPT_STRING,
             "The version of VMware Tools in the guest"},
            {BLOCK_OPT_ZEROED_GRAIN, QEMU_OPT_BOOL,
             "Let grain tables mark a grain as zeros"},
            {BLOCK_OPT_PREALLOC, QEMU_OPT_STRING,
             "For flat extents: off (default), falloc or full"},
            {/* end of list */},
        },
};
