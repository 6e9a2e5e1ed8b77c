/* SPDX-License-Identifier: GPL-2.0-or-later */
{
    .name       = "scsi-stats",
    .args_type  = "node:s?,histograms:s?",
    .params     = "[node|* [all|ioLength|seekDistance|outstandingIOs|latency|"
                  "interarrival]]",
    .help       = "show the histograms of scsi-stats nodes",
    .cmd        = hmp_info_scsi_stats,
},
