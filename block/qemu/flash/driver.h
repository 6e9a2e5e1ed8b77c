/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the flash-cache driver offers to the other drivers. */
#ifndef VMFS_QEMU_FLASH_DRIVER_H
#define VMFS_QEMU_FLASH_DRIVER_H

/*
 * Destages everything in each flash-cache node above @bs, and clears the
 * warnings.  It needs the main loop, outside a coroutine, and a drained section
 * on @bs.  The nodes stay write-through until that ends.
 */
int flash_cache_settle_above(BlockDriverState *bs, Error **errp);

#endif
