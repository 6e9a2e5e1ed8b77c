/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the files of the vmdk-chain driver share. */
#ifndef VMDK_CHAIN_H
#define VMDK_CHAIN_H

#include "block/block-io.h"
#include "block/block_int.h"
#include "../bridge/vmdk/bridge.h"

typedef struct BDRVVmdkChainState {
    VmdkNode *node; /* NULL while opening and closing */
    unsigned extent_count;
    GHashTable *fixed_children; /* names of those that are never written */
    bool attaching_fixed;
    bool check_parent_cid;
    uint64_t cache_size; /* 0 unless the user chose one */

    bool had_parent;
    BlockDriverState *adopted; /* only compared, never followed */

    /* Each change to the graph drains every node, which counts here. */
    unsigned drains;
    unsigned traced_at;
    QemuMutex trace_lock;
} BDRVVmdkChainState;

extern BlockDriver bdrv_vmdk_chain;

/* driver.c */

/* Moves @message, if @ret is negative, to @errp.  Returns @ret. */
int vmdk_chain_error(int ret, char **message, Error **errp);

/* graph.c */

/* NULL unless @bs is an open vmdk-chain node. */
VmdkNode *vmdk_chain_node_of(BlockDriverState *bs);
VmdkNode *GRAPH_RDLOCK vmdk_chain_parent_of(BlockDriverState *bs);
/* @bs's node, once it knows the nodes around it. */
VmdkNode *GRAPH_RDLOCK vmdk_chain_traced(BlockDriverState *bs);
void vmdk_chain_note_drain(BlockDriverState *bs);
int GRAPH_RDLOCK vmdk_chain_check_parent(BlockDriverState *bs, bool live,
                                         Error **errp);
int GRAPH_RDLOCK vmdk_chain_check_perm(BlockDriverState *bs, uint64_t perm,
                                       uint64_t shared, Error **errp);
void GRAPH_RDLOCK vmdk_chain_set_perm(BlockDriverState *bs, uint64_t perm,
                                      uint64_t shared);
void GRAPH_RDLOCK vmdk_chain_child_perm(BlockDriverState *bs, BdrvChild *c,
                                        BdrvChildRole role,
                                        BlockReopenQueue *queue, uint64_t perm,
                                        uint64_t shared, uint64_t *nperm,
                                        uint64_t *nshared);
int coroutine_fn GRAPH_RDLOCK vmdk_chain_co_change_backing_file(
    BlockDriverState *bs, const char *backing_file, const char *backing_fmt);
bool vmdk_chain_is_parent_format(const char *format);

/* io.c */

int coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_preadv_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                          QEMUIOVector *qiov, size_t qiov_offset,
                          BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_pwritev_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                           QEMUIOVector *qiov, size_t qiov_offset,
                           BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_pwritev_compressed_part(BlockDriverState *bs, int64_t offset,
                                      int64_t bytes, QEMUIOVector *qiov,
                                      size_t qiov_offset);
int coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset, int64_t bytes,
                            BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_pdiscard(BlockDriverState *bs, int64_t offset, int64_t bytes);
int coroutine_fn GRAPH_RDLOCK vmdk_chain_co_flush_to_os(BlockDriverState *bs);
int coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_block_status(BlockDriverState *bs, bool want_zero, int64_t offset,
                           int64_t bytes, int64_t *pnum, int64_t *map,
                           BlockDriverState **file);
int coroutine_fn GRAPH_RDLOCK vmdk_chain_co_truncate(BlockDriverState *bs,
                                                     int64_t offset, bool exact,
                                                     PreallocMode prealloc,
                                                     BdrvRequestFlags flags,
                                                     Error **errp);
int coroutine_fn GRAPH_RDLOCK vmdk_chain_co_check(BlockDriverState *bs,
                                                  BdrvCheckResult *result,
                                                  BdrvCheckMode fix);

/* info.c */

void vmdk_chain_refresh_limits(BlockDriverState *bs, Error **errp);
int GRAPH_RDLOCK vmdk_chain_has_zero_init(BlockDriverState *bs);
int coroutine_fn vmdk_chain_co_get_info(BlockDriverState *bs,
                                        BlockDriverInfo *bdi);
ImageInfoSpecific *vmdk_chain_get_specific_info(BlockDriverState *bs,
                                                Error **errp);
void GRAPH_RDLOCK vmdk_chain_gather_child_options(BlockDriverState *bs,
                                                  QDict *target,
                                                  bool backing_overridden);

/* create.c */

extern QemuOptsList vmdk_chain_create_opts;
int coroutine_fn GRAPH_UNLOCKED
vmdk_chain_co_create(BlockdevCreateOptions *options, Error **errp);
int coroutine_fn GRAPH_UNLOCKED vmdk_chain_co_create_opts(BlockDriver *drv,
                                                          const char *filename,
                                                          QemuOpts *opts,
                                                          Error **errp);

#endif
