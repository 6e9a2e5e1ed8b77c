/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the vmfs-cluster driver shares with its monitor commands. */
#ifndef VMFS_QEMU_CLUSTER_DRIVER_H
#define VMFS_QEMU_CLUSTER_DRIVER_H

#include "qemu/queue.h"
#include "bridge.h"

/* Only the main thread changes these fields, but a write may clear @inactive.
 */
typedef struct BDRVVmfsClusterState {
    BlockDriverState *bs;
    VmfsNode *node;
    /* What the node has, or takes when it is activated. */
    VmfsAccess access;
    bool inactive;
    QTAILQ_ENTRY(BDRVVmfsClusterState) next;
} BDRVVmfsClusterState;

typedef QTAILQ_HEAD(, BDRVVmfsClusterState) VmfsClusterNodeList;
extern VmfsClusterNodeList vmfs_cluster_nodes;

#endif
