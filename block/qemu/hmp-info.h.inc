/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Entries of the monitor's "info" table. */
#include "flash/hmp-info.h.inc"
#include "stats/hmp-info.h.inc"

{
    .name = "vmfs-cluster",
    .args_type = "",
    .params = "",
    .help = "show vmfs-cluster nodes with their volumes and leases",
    .cmd = hmp_info_vmfs_cluster,
},
