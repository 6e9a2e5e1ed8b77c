/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Entries of the monitor's main table. */
{
    .name       = "flash_cache_set_policy",
    .args_type  = "node:s,policy:s,peers:i?",
    .params     = "node uncached|write-through|write-back [peers]",
    .help       = "change a flash-cache node's policy",
    .cmd        = hmp_flash_cache_set_policy,
},
{
    .name       = "flash_cache_accept_loss",
    .args_type  = "node:s",
    .params     = "node",
    .help       = "give up the writes that a failed flash holds",
    .cmd        = hmp_flash_cache_accept_loss,
},
