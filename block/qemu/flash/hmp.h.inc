/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Entries of the monitor's main table. */
