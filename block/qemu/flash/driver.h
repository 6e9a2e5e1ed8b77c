/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the flash-cache driver offers to the other drivers, and to the hooks in
 * QEMU's block layer.
 *
 * Each function needs the main loop, outside a coroutine.  It destages
 * everything in the caches concerned, or fails.  In a drained section on the
 * nodes that it is given, they stay write-through until that ends.
 */
#ifndef VMFS_QEMU_FLASH_DRIVER_H
#define VMFS_QEMU_FLASH_DRIVER_H

#include "block/block-common.h"

/* For the caches that write to @bs. */
int flash_cache_settle_above(BlockDriverState *bs, Error **errp);
/* For those among, above or below @nodes.  If it @reverts, they start cold. */
int flash_cache_before_snapshot(GList *nodes, bool reverts, Error **errp);
/* For those above the node.  If it gets another child, they start cold. */
int flash_cache_before_reopen(BDRVReopenState *state, Error **errp);

#endif
