/* SPDX-License-Identifier: GPL-2.0-or-later */
#ifndef VMFS_QEMU_FLASH_HMP_H
#define VMFS_QEMU_FLASH_HMP_H

void hmp_info_flash_cache(Monitor *mon, const QDict *qdict);
void hmp_flash_cache_set_policy(Monitor *mon, const QDict *qdict);
void hmp_flash_cache_accept_loss(Monitor *mon, const QDict *qdict);

#endif
