/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the files of the vmfs-cluster driver share. */
#ifndef VMFS_QEMU_CLUSTER_DRIVER_H
#define VMFS_QEMU_CLUSTER_DRIVER_H

#include "block/block_int.h"
#include "qemu/queue.h"
#include "bridge.h"

/* Only the main thread changes these, but a write may clear @inactive. */
typedef struct BDRVVmfsClusterState {
    BlockDriverState *bs;
    VmfsNode *node;
    /* What the node has, or takes when it is activated. */
    VmfsAccess access;
    bool inactive;
    VmfsIfSilent if_silent;
    /* Its size was read before a takeover had ended. */
    bool opened_unlocked;
    /* The lock's when the node last gave it up, or 0. */
    uint64_t generation;
    QTAILQ_ENTRY(BDRVVmfsClusterState) next;
} BDRVVmfsClusterState;

typedef QTAILQ_HEAD(, BDRVVmfsClusterState) VmfsClusterNodeList;
extern VmfsClusterNodeList vmfs_cluster_nodes;

static inline VmfsNode *vmfs_cluster_node(BlockDriverState *bs)
{
    return ((BDRVVmfsClusterState *)bs->opaque)->node;
}

/* Turns the core's message into an Error, and passes @ret on. */
int vmfs_cluster_error(int ret, char **message, Error **errp);

typedef struct VmfsClusterCall {
    int (*fn)(struct VmfsClusterCall *call);
    BDRVVmfsClusterState *s;
    const void *opaque;
    char *error;
    int ret;
    bool done;
} VmfsClusterCall;

/* The main loop's other disks go on while this one waits, for a lock say. */
int vmfs_cluster_call(VmfsClusterCall call, Error **errp);

/* options.c */
extern const char *const vmfs_cluster_mutable_opts[];
void vmfs_cluster_parse_filename(const char *filename, QDict *options,
                                 Error **errp);
/* The first empties @options, and the second passes over the generic ones. */
VmfsClusterOptions *vmfs_cluster_take_options(QDict *options, Error **errp);
VmfsClusterOptions *vmfs_cluster_pick_options(QDict *options, Error **errp);
bool vmfs_cluster_check_timeout(bool is_given, uint32_t ms, Error **errp);
/* Each result borrows from the argument; free the portals with g_free(). */
const char **vmfs_cluster_portal_list(strList *list);
VmfsNodeOptions vmfs_cluster_locate(VmfsClusterLocation *location);
VmfsNodeOptions vmfs_cluster_node_options(VmfsClusterOptions *opts);
/* Gives an open node the mutable ones among all these. */
int vmfs_cluster_apply_options(BlockDriverState *bs, QDict *options,
                               Error **errp);

/* create.c */
extern QemuOptsList vmfs_cluster_create_opts;
int coroutine_fn vmfs_cluster_co_truncate(BlockDriverState *bs, int64_t offset,
                                          bool exact, PreallocMode prealloc,
                                          BdrvRequestFlags flags, Error **errp);
int coroutine_fn vmfs_cluster_co_delete_file(BlockDriverState *bs,
                                             Error **errp);
int coroutine_fn vmfs_cluster_co_create(BlockdevCreateOptions *options,
                                        Error **errp);
int coroutine_fn vmfs_cluster_co_create_opts(BlockDriver *drv,
                                             const char *filename,
                                             QemuOpts *opts, Error **errp);

/* locking.c */
/* False in qemu-img, qemu-io and qemu-nbd. */
bool vmfs_cluster_has_monitor(void);
bool vmfs_cluster_always_writes(int flags);
int vmfs_cluster_set_writing(BDRVVmfsClusterState *s, bool writing,
                             Error **errp);
int GRAPH_RDLOCK vmfs_cluster_check_perm(BlockDriverState *bs, uint64_t perm,
                                         uint64_t shared, Error **errp);
void GRAPH_RDLOCK vmfs_cluster_set_perm(BlockDriverState *bs, uint64_t perm,
                                        uint64_t shared);
int vmfs_cluster_reopen_prepare(BDRVReopenState *state, BlockReopenQueue *queue,
                                Error **errp);
void vmfs_cluster_reopen_end(BDRVReopenState *state);
void vmfs_cluster_reopen_abort(BDRVReopenState *state);
int GRAPH_RDLOCK vmfs_cluster_inactivate(BlockDriverState *bs);
void coroutine_fn GRAPH_RDLOCK
vmfs_cluster_co_invalidate_cache(BlockDriverState *bs, Error **errp);
int coroutine_fn vmfs_cluster_co_relock(BlockDriverState *bs);

/* requests.c */
int coroutine_fn vmfs_cluster_co_preadv(BlockDriverState *bs, int64_t offset,
                                        int64_t bytes, QEMUIOVector *qiov,
                                        BdrvRequestFlags flags);
int coroutine_fn vmfs_cluster_co_pwritev(BlockDriverState *bs, int64_t offset,
                                         int64_t bytes, QEMUIOVector *qiov,
                                         BdrvRequestFlags flags);
int coroutine_fn vmfs_cluster_co_pwrite_zeroes(BlockDriverState *bs,
                                               int64_t offset, int64_t bytes,
                                               BdrvRequestFlags flags);
int coroutine_fn vmfs_cluster_co_pdiscard(BlockDriverState *bs, int64_t offset,
                                          int64_t bytes);
int coroutine_fn vmfs_cluster_co_flush_to_os(BlockDriverState *bs);
int coroutine_fn vmfs_cluster_co_flush(BlockDriverState *bs);
int coroutine_fn vmfs_cluster_co_block_status(BlockDriverState *bs,
                                              bool want_zero, int64_t offset,
                                              int64_t bytes, int64_t *pnum,
                                              int64_t *map,
                                              BlockDriverState **file);
int coroutine_fn GRAPH_RDLOCK vmfs_cluster_co_copy_range_from(
    BlockDriverState *bs, BdrvChild *src, int64_t src_offset, BdrvChild *dst,
    int64_t dst_offset, int64_t bytes, BdrvRequestFlags read_flags,
    BdrvRequestFlags write_flags);
int coroutine_fn GRAPH_RDLOCK vmfs_cluster_co_copy_range_to(
    BlockDriverState *bs, BdrvChild *src, int64_t src_offset, BdrvChild *dst,
    int64_t dst_offset, int64_t bytes, BdrvRequestFlags read_flags,
    BdrvRequestFlags write_flags);
int coroutine_fn vmfs_cluster_co_ioctl(BlockDriverState *bs,
                                       unsigned long int request, void *buf);

/* monitor.c: the node of this name or device, or the one below it. */
BlockDriverState *GRAPH_RDLOCK vmfs_cluster_find(const char *name,
                                                 Error **errp);

/* notes.c: fails if something would use a file that is out of date. */
int GRAPH_RDLOCK vmfs_cluster_check_users(BlockDriverState *bs, Error **errp);

/* bitmaps.c */
void vmfs_cluster_load_bitmaps(BlockDriverState *bs);
int vmfs_cluster_store_bitmaps(BlockDriverState *bs, Error **errp);
/* Makes them read-only, or not, as the node is. */
void vmfs_cluster_reopen_bitmaps(BlockDriverState *bs);
bool vmfs_cluster_has_writable_bitmaps(BlockDriverState *bs);
bool vmfs_cluster_supports_bitmaps(BlockDriverState *bs);
bool coroutine_fn vmfs_cluster_co_add_bitmap(BlockDriverState *bs,
                                             const char *name,
                                             uint32_t granularity,
                                             Error **errp);
int coroutine_fn vmfs_cluster_co_remove_bitmap(BlockDriverState *bs,
                                               const char *name, Error **errp);

#endif
