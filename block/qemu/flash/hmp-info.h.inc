/* SPDX-License-Identifier: GPL-2.0-or-later */
{
    .name       = "flash-cache",
    .args_type  = "",
    .params     = "",
    .help       = "show flash-cache nodes with their policies and peers",
    .cmd        = hmp_info_flash_cache,
},
