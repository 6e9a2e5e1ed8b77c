/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The scsi-stats filter's view of stats::Disk.
 *
 * The begin and end functions may be called from any thread; the others need
 * QEMU's big lock.  The caller passes each returned string to free().  A
 * function that returns an error returns NULL on success.
 */
#ifndef VMFS_QEMU_BRIDGE_STATS_H
#define VMFS_QEMU_BRIDGE_STATS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct VmfsStats VmfsStats;

typedef struct VmfsStatsSettings {
    uint64_t window;
    uint64_t history_interval_ms;
    uint64_t cache_block_size;
} VmfsStatsSettings;

typedef enum VmfsStatsKind {
    VMFS_STATS_READ,
    VMFS_STATS_WRITE,
    VMFS_STATS_FLUSH,
    VMFS_STATS_DISCARD,
    VMFS_STATS_ZERO_WRITE,
} VmfsStatsKind;

/* Stays with a request from its begin to its end. */
typedef struct VmfsStatsTicket {
    uint64_t opaque[7];
} VmfsStatsTicket;

VmfsStatsSettings vmfs_stats_default_settings(void);
char* vmfs_stats_check_settings(const VmfsStatsSettings* settings);

/* It starts out stopped. */
VmfsStats* vmfs_stats_new(const char* node_name, uint64_t handle,
                          const VmfsStatsSettings* settings);
void vmfs_stats_free(VmfsStats* stats);

void vmfs_stats_begin(VmfsStats* stats, VmfsStatsTicket* ticket, VmfsStatsKind kind,
                      uint64_t offset, uint64_t bytes);
/* Returns false, and needs no end, if the command leaves the medium alone. */
bool vmfs_stats_begin_cdb(VmfsStats* stats, VmfsStatsTicket* ticket, const uint8_t* cdb,
                          size_t cdb_size, uint64_t bytes);
/* @ret is a negative errno on failure. */
void vmfs_stats_end(VmfsStats* stats, VmfsStatsTicket* ticket, int ret);

void vmfs_stats_start(VmfsStats* stats);
void vmfs_stats_stop(VmfsStats* stats);
void vmfs_stats_reset(VmfsStats* stats);
/* @buffer_size is NULL for the default. */
char* vmfs_stats_start_trace(VmfsStats* stats, const char* path, const uint64_t* buffer_size,
                             bool with_reset);
void vmfs_stats_stop_trace(VmfsStats* stats);

/* A ScsiStatsInfo without devices. */
char* vmfs_stats_json(VmfsStats* stats);
/* Returns NULL if @group is not one of vscsiStats' choices for -p. */
char* vmfs_stats_bars(VmfsStats* stats, const char* group);

#ifdef __cplusplus
}
#endif

#endif
