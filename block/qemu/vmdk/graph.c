/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A vmdk-chain node among its parent, its children and its files. */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qemu/lockable.h"
#include "vmdk-chain.h"

VmdkNode *vmdk_chain_node_of(BlockDriverState *bs)
{
    if (!bs || bs->drv != &bdrv_vmdk_chain) {
        return NULL;
    }
    return ((BDRVVmdkChainState *)bs->opaque)->node;
}

VmdkNode *vmdk_chain_parent_of(BlockDriverState *bs)
{
    return vmdk_chain_node_of(bdrv_skip_filters(bdrv_cow_bs(bs)));
}

static void GRAPH_RDLOCK vmdk_chain_find_children(BlockDriverState *bs,
                                                  GPtrArray *children)
{
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->parents, next_parent) {
        BlockDriverState *above = c->klass->parent_is_bds ? c->opaque : NULL;

        if (above && bdrv_filter_child(above) == c) {
            vmdk_chain_find_children(above, children);
        } else if (vmdk_chain_node_of(above) && above->backing == c) {
            g_ptr_array_add(children, vmdk_chain_node_of(above));
        }
    }
}

static void GRAPH_RDLOCK vmdk_chain_trace(BlockDriverState *bs)
{
    g_autoptr(GPtrArray) skipped = g_ptr_array_new();
    g_autoptr(GPtrArray) children = g_ptr_array_new();
    BdrvChild *rest = bs->backing;

    while (rest && vmdk_chain_node_of(rest->bs) && rest->bs->backing) {
        g_ptr_array_add(skipped, vmdk_chain_node_of(rest->bs));
        rest = rest->bs->backing;
    }
    vmdk_chain_find_children(bs, children);
    vmdk_node_set_relatives(vmdk_chain_node_of(bs),
                            &(VmdkRelatives){
                                .skipped = (VmdkNode **)skipped->pdata,
                                .skipped_count = skipped->len,
                                .rest = rest,
                                .parent = vmdk_chain_parent_of(bs),
                                .children = (VmdkNode **)children->pdata,
                                .child_count = children->len,
                            });
}

VmdkNode *vmdk_chain_traced(BlockDriverState *bs)
{
    BDRVVmdkChainState *s = bs->opaque;
    unsigned drains = qatomic_read(&s->drains);

    /* A node that is drained already does not hear of further drains. */
    if (qatomic_load_acquire(&s->traced_at) != drains ||
        qatomic_read(&bs->quiesce_counter)) {
        QEMU_LOCK_GUARD(&s->trace_lock);
        vmdk_chain_trace(bs);
        qatomic_store_release(&s->traced_at, drains);
    }
    return s->node;
}

void vmdk_chain_note_drain(BlockDriverState *bs)
{
    BDRVVmdkChainState *s = bs->opaque;

    qatomic_inc(&s->drains);
}

int vmdk_chain_check_parent(BlockDriverState *bs, bool live, Error **errp)
{
    BDRVVmdkChainState *s = bs->opaque;
    VmdkNode *parent = vmdk_chain_parent_of(bs);
    char *message;

    if (!parent || !s->check_parent_cid) {
        return 0;
    }
    return vmdk_chain_error(
        vmdk_node_check_parent(s->node, parent, live, &message), &message,
        errp);
}

/*
 * This is the only callback that can refuse a backing child.  Parents after
 * the first come from jobs, which attach first and update the descriptor
 * afterwards.  A node that is still being opened has no owner.
 */
int vmdk_chain_check_perm(BlockDriverState *bs, uint64_t perm, uint64_t shared,
                          Error **errp)
{
    BDRVVmdkChainState *s = bs->opaque;
    bool owned = !QLIST_EMPTY(&bs->parents) || QTAILQ_IN_USE(bs, monitor_list);

    if (!s->node || s->had_parent) {
        return 0;
    }
    return vmdk_chain_check_parent(bs, owned, errp);
}

void vmdk_chain_set_perm(BlockDriverState *bs, uint64_t perm, uint64_t shared)
{
    BDRVVmdkChainState *s = bs->opaque;
    BlockDriverState *below;
    char *message;

    if (!s->node) {
        return;
    }
    below = bdrv_skip_filters(bdrv_cow_bs(bs));
    if (below != s->adopted && vmdk_chain_node_of(below)) {
        vmdk_node_adopt(s->node, vmdk_chain_node_of(below), !s->had_parent);
        if (s->cache_size) {
            vmdk_chain_error(
                vmdk_node_set_cache_size(s->node, s->cache_size, &message),
                &message, &error_abort);
        }
    }
    s->adopted = below;
    s->had_parent |= below != NULL;
}

void vmdk_chain_child_perm(BlockDriverState *bs, BdrvChild *c,
                           BdrvChildRole role, BlockReopenQueue *queue,
                           uint64_t perm, uint64_t shared, uint64_t *nperm,
                           uint64_t *nshared)
{
    BDRVVmdkChainState *s = bs->opaque;

    bdrv_default_perms(bs, c, role, queue, perm, shared, nperm, nshared);
    if (c ? s->fixed_children &&
                g_hash_table_contains(s->fixed_children, c->name)
          : s->attaching_fixed) {
        *nperm &= BLK_PERM_CONSISTENT_READ;
    }
}

bool vmdk_chain_is_parent_format(const char *format)
{
    return !format || !strcmp(format, "vmdk") || !strcmp(format, "vmdk-chain");
}

int coroutine_fn vmdk_chain_co_change_backing_file(BlockDriverState *bs,
                                                   const char *backing_file,
                                                   const char *backing_fmt)
{
    BlockDriverState *below = bdrv_skip_filters(bdrv_cow_bs(bs));
    bool is_attached = backing_file && vmdk_chain_node_of(below) &&
                       !strcmp(backing_file, below->filename);
    Error *local_err = NULL;
    int64_t found = -1;
    char *message;
    int ret;

    if (!vmdk_chain_is_parent_format(backing_fmt)) {
        error_report("The parent of a VMDK must be a VMDK, not %s",
                     backing_fmt);
        return -ENOTSUP;
    }
    /* A commit's writes must be durable before the old parent is forgotten. */
    ret = below ? bdrv_co_flush(below) : 0;
    if (ret < 0) {
        return ret;
    }
    if (backing_file && !is_attached) {
        /* Opening a file takes the write lock; the main loop waits for us. */
        bdrv_graph_co_rdunlock();
        found = vmdk_node_find_cid(vmdk_chain_node_of(bs), backing_file);
        bdrv_graph_co_rdlock();
    }
    ret = vmdk_node_change_parent(vmdk_chain_traced(bs), backing_file,
                                  vmdk_chain_parent_of(bs), is_attached, found,
                                  &message);
    if (vmdk_chain_error(ret, &message, &local_err) < 0) {
        error_report_err(local_err);
    }
    return ret;
}
