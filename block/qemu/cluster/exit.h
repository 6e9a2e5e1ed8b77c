/* SPDX-License-Identifier: GPL-2.0-or-later */
/* For QEMU's own code. */
#ifndef VMFS_QEMU_CLUSTER_EXIT_H
#define VMFS_QEMU_CLUSTER_EXIT_H

/* From now on no outage is waited out. A signal handler may call it. */
void vmfs_expect_exit(void);

#endif
