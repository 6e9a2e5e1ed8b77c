/* SPDX-License-Identifier: GPL-2.0-or-later */
#ifndef VMFS_QEMU_STATS_HMP_H
#define VMFS_QEMU_STATS_HMP_H

void hmp_info_scsi_stats(Monitor *mon, const QDict *qdict);
void hmp_scsi_stats_control(Monitor *mon, const QDict *qdict);
void hmp_scsi_stats_insert(Monitor *mon, const QDict *qdict);
void hmp_scsi_stats_remove(Monitor *mon, const QDict *qdict);

#endif
