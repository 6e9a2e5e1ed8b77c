/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Entries of the monitor's "info" table. */
#include "stats/hmp-info.h.inc"
