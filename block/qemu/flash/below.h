/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The nodes below a flash-cache node. */
#ifndef VMFS_QEMU_FLASH_BELOW_H
#define VMFS_QEMU_FLASH_BELOW_H

#include "../cluster/driver.h"
#include "state.h"

typedef enum FlashCacheReach {
    FLASH_CACHE_WRITES, /* the top image and its files */
    FLASH_CACHE_READS,  /* the backing chain too */
} FlashCacheReach;

GPtrArray *GRAPH_RDLOCK flash_cache_nodes_below(BlockDriverState *bs,
                                                FlashCacheReach reach);
bool GRAPH_RDLOCK flash_cache_reaches(BlockDriverState *bs,
                                      FlashCacheReach reach,
                                      BlockDriverState *below);
/* The end of the line of primary children. */
BlockDriverState *GRAPH_RDLOCK flash_cache_main_file(BlockDriverState *bs);
/* Whether it is a file on a volume, and held exclusively. */
bool flash_cache_is_written_file(BlockDriverState *bs);
/* Whether another process may write the disk while this one has it. */
bool GRAPH_RDLOCK flash_cache_has_other_writers(BlockDriverState *bs);
/* While it opens a node, QEMU keeps a backend on its file to probe with. */
bool GRAPH_RDLOCK flash_cache_is_probed(BlockDriverState *bs);
/* Where in its image the disk starts, by the offsets of raw nodes. */
uint64_t GRAPH_RDLOCK flash_cache_disk_offset(BlockDriverState *bs);
/* Tells the core what is there now. */
void GRAPH_RDLOCK flash_cache_survey(BDRVFlashCacheState *s);

#endif
