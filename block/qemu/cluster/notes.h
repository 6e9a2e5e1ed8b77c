/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Small named values on a file of a volume, for the drivers above it. They
 * change atomically under the file's lock, and can be read without it.
 */
#ifndef VMFS_QEMU_CLUSTER_NOTES_H
#define VMFS_QEMU_CLUSTER_NOTES_H

#include "block/block_int.h"

bool vmfs_cluster_is_node(BlockDriverState *bs);

/* Sets *@value to NULL if there is no such note. */
int coroutine_fn vmfs_cluster_co_get_note(BlockDriverState *bs,
                                          const char *name, GBytes **value,
                                          Error **errp);

/*
 * A note with neither @value nor @warning is removed. While one has a warning,
 * the file is out of date, and can be used only through a flash-cache node.
 */
int coroutine_fn vmfs_cluster_co_set_note(BlockDriverState *bs,
                                          const char *name, const void *value,
                                          size_t length, const char *warning,
                                          Error **errp);

#endif
