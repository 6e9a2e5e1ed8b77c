/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Entries of the monitor's main table. */
{
    .name       = "scsi_stats_control",
    .args_type  = "reset:-r,action:s,node:s?,file:F?",
    .params     = "[-r] start|stop|reset|trace-start|trace-stop [node [file]]",
    .help       = "control scsi-stats nodes (-r: reset as the trace starts)",
    .cmd        = hmp_scsi_stats_control,
},
{
    .name       = "scsi_stats_insert",
    .args_type  = "device:B,node:s",
    .params     = "device node",
    .help       = "put a new scsi-stats node below a guest device",
    .cmd        = hmp_scsi_stats_insert,
},
{
    .name       = "scsi_stats_remove",
    .args_type  = "node:s",
    .params     = "node",
    .help       = "take a scsi-stats node out from under its users",
    .cmd        = hmp_scsi_stats_remove,
},
