/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Handlers for the entries in hmp-info.h.inc. */
#ifndef VMFS_QEMU_HMP_H
#define VMFS_QEMU_HMP_H

#include "flash/hmp.h"
#include "stats/hmp.h"

void hmp_info_vmfs_cluster(Monitor *mon, const QDict *qdict);

#endif
