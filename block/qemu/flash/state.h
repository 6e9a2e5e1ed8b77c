/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the files of the flash-cache driver share. */
#ifndef VMFS_QEMU_FLASH_STATE_H
#define VMFS_QEMU_FLASH_STATE_H

#include "block/block_int.h"
#include "qemu/queue.h"
#include "../bridge/flash/bridge.h"

/* Only the main thread changes these, but a write may set @active. */
typedef struct BDRVFlashCacheState {
    BlockDriverState *bs;
    FlashNode *node; /* NULL until it is open */
    bool has_vault_file;
    bool is_new; /* the drains that end its opening are still to come */
    bool active;
    bool accept_loss; /* at the next activation */
    bool said_past_end;
    CoMutex activating;
    QEMUBH *survey; /* looks at the nodes below again, after a drain */
    QTAILQ_ENTRY(BDRVFlashCacheState) next;

    /* These four last for one drain. */
    bool disk_changes;  /* so the cached blocks are forgotten at its end */
    Error *undrained;   /* why the dirty data could not be destaged */
    GPtrArray *blocked; /* the nodes below that have @blocker */
    Error *blocker;
} BDRVFlashCacheState;

/* It changes under the BQL and @flash_cache_nodes_lock; either is enough. */
typedef QTAILQ_HEAD(, BDRVFlashCacheState) FlashCacheNodeList;
extern FlashCacheNodeList flash_cache_nodes;
extern GMutex flash_cache_nodes_lock;

/* driver.c */
typedef int coroutine_fn FlashCacheStep(BDRVFlashCacheState *s, void *opaque,
                                        char **error);
/* Runs @step in a coroutine, and polls the main loop until it is over. */
int flash_cache_call(BDRVFlashCacheState *s, FlashCacheStep *step, void *opaque,
                     Error **errp);
/* Turns the core's message into an Error, and passes @ret on. */
int flash_cache_error(int ret, char **message, Error **errp);
int coroutine_fn GRAPH_RDLOCK flash_cache_co_activate(BDRVFlashCacheState *s,
                                                      FlashActivation how,
                                                      char **error);

/* open.c */
int flash_cache_open(BlockDriverState *bs, QDict *options, int flags,
                     Error **errp);
void flash_cache_close(BlockDriverState *bs);
int flash_cache_check_policy(BDRVFlashCacheState *s, int policy, Error **errp);

/* drain.c */
void flash_cache_drain_begin(BlockDriverState *bs);
void flash_cache_drain_end(BlockDriverState *bs);
/* Frees what a drain holds, for a node that is closed during one. */
void flash_cache_leave_drain(BDRVFlashCacheState *s);
/* Destages everything.  It stays write-through until its drain ends. */
int flash_cache_settle(BDRVFlashCacheState *s, Error **errp);
/* The same; with @changes_data, it also forgets its blocks at that end. */
int flash_cache_settle_for_change(BDRVFlashCacheState *s, bool changes_data,
                                  Error **errp);

/* notes.c */
/* Refuses a file that another vault than this node's has made stale. */
int coroutine_fn GRAPH_RDLOCK flash_cache_co_check_files(BlockDriverState *bs,
                                                         char **error);

/* requests.c */
void flash_cache_add_requests(BlockDriver *drv);

/* These are null in the programs that have no monitor, or no VM. */
void flash_cache_join_vm(BDRVFlashCacheState *s) __attribute__((weak));
void flash_cache_stop_vm(void) __attribute__((weak));

#endif
