/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What a vmdk-chain node says of itself. */

#include "qemu/osdep.h"
#include "qobject/qdict.h"
#include "vmdk-chain.h"

void vmdk_chain_refresh_limits(BlockDriverState *bs, Error **errp)
{
    bs->bl.request_alignment = BDRV_SECTOR_SIZE;
}

int vmdk_chain_has_zero_init(BlockDriverState *bs)
{
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->children, next) {
        if (!bdrv_has_zero_init(c->bs)) {
            return 0;
        }
    }
    return 1;
}

int coroutine_fn vmdk_chain_co_get_info(BlockDriverState *bs,
                                        BlockDriverInfo *bdi)
{
    VmdkLinkInfo info = vmdk_node_info(vmdk_chain_node_of(bs));

    bdi->cluster_size = info.grain_size;
    bdi->needs_compressed_writes = info.compressed;
    return 0;
}

typedef struct VmdkChainReport {
    ImageInfoSpecificVmdk *info;
    VmdkExtentInfoList **tail;
} VmdkChainReport;

static void vmdk_chain_report_link(void *opaque, const char *create_type,
                                   uint32_t cid, uint32_t parent_cid)
{
    VmdkChainReport *report = opaque;

    report->info->create_type = g_strdup(create_type);
    report->info->cid = cid;
    report->info->parent_cid = parent_cid;
}

static void vmdk_chain_report_extent(void *opaque, const char *path,
                                     const char *type, uint64_t size,
                                     uint64_t grain_size, bool compressed)
{
    VmdkChainReport *report = opaque;
    VmdkExtentInfo *extent = g_new(VmdkExtentInfo, 1);

    *extent = (VmdkExtentInfo){
        .filename = g_strdup(path),
        .format = g_strdup(type),
        .virtual_size = size,
        .has_cluster_size = grain_size != 0,
        .cluster_size = grain_size,
        .has_compressed = compressed,
        .compressed = compressed,
    };
    QAPI_LIST_APPEND(report->tail, extent);
}

ImageInfoSpecific *vmdk_chain_get_specific_info(BlockDriverState *bs,
                                                Error **errp)
{
    static const VmdkDescriber describer = {vmdk_chain_report_link,
                                            vmdk_chain_report_extent};
    ImageInfoSpecific *specific = g_new0(ImageInfoSpecific, 1);
    ImageInfoSpecificVmdk *info = g_new0(ImageInfoSpecificVmdk, 1);

    specific->type = IMAGE_INFO_SPECIFIC_KIND_VMDK;
    specific->u.vmdk.data = info;
    vmdk_node_describe(vmdk_chain_node_of(bs), &describer,
                       &(VmdkChainReport){info, &info->extents});
    return specific;
}

/* Extents follow from the descriptor, so they are no part of the name. */
void vmdk_chain_gather_child_options(BlockDriverState *bs, QDict *target,
                                     bool backing_overridden)
{
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->children, next) {
        if (c == bs->backing ? backing_overridden
                             : !g_str_has_prefix(c->name, "extents.")) {
            qdict_put(target, c->name, qobject_ref(c->bs->full_open_options));
        }
    }
    if (backing_overridden && !bs->backing) {
        qdict_put_null(target, "backing");
    }
}
