/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the monitor commands need from the scsi-stats filter. */
#ifndef VMFS_QEMU_STATS_FILTER_H
#define VMFS_QEMU_STATS_FILTER_H

#include "../bridge/stats/stats.h"

/*
 * The scsi-stats node called @node_name, or all of them if that is NULL, as
 * BlockDriverStates in the order of their creation.  Returns NULL on error.
 */
GPtrArray *scsi_stats_select(const char *node_name, Error **errp);

/* The node's statistics, which are allocated by the first call. */
VmfsStats *scsi_stats_get(BlockDriverState *bs);
/* The same, or NULL if they are not allocated yet. */
VmfsStats *scsi_stats_peek(BlockDriverState *bs);
/* Empty statistics with the node's name and settings; the caller frees them. */
VmfsStats *scsi_stats_new(BlockDriverState *bs);

G_DEFINE_AUTOPTR_CLEANUP_FUNC(VmfsStats, vmfs_stats_free)

#endif
