/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Between the vmfs-cluster driver and the C++ core.
 *
 * A function with an @error argument returns 0 or a negative errno, and on
 * failure sets *@error. All strings that are handed out are freed with free().
 */
#ifndef VMFS_QEMU_CLUSTER_BRIDGE_H
#define VMFS_QEMU_CLUSTER_BRIDGE_H

#include "../host.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct VmfsNode VmfsNode;

/*
 * Any string but the first two may be NULL, and any number but the last two 0,
 * for its default.
 */
typedef struct VmfsNodeOptions {
    const char *lun;
    const char *path;
    const char *const *portals; /* ends with NULL */
    const char *initiator_name;
    const char *user;
    const char *password_secret;
    const char *target_user;
    const char *target_password_secret;
    const char *header_digest;
    const char *member_name;
    uint32_t io_timeout_ms;
    uint64_t mapping_cache_size;
    uint64_t unmap_rate;
    unsigned low_space_percent;
} VmfsNodeOptions;

typedef enum VmfsAccess {
    VMFS_ACCESS_PEEK, /* no lock */
    VMFS_ACCESS_READ,
    VMFS_ACCESS_WRITE,
    VMFS_ACCESS_MULTI_WRITER,
} VmfsAccess;

typedef enum VmfsProvision {
    VMFS_PROVISION_THIN,
    VMFS_PROVISION_THICK,
    VMFS_PROVISION_ZEROED,
} VmfsProvision;

/* What an open does about a holder whose heartbeat has stopped. */
typedef enum VmfsIfSilent {
    VMFS_IF_SILENT_WAIT,
    /* Wait, but call vmfs_cluster_look_ahead() first. */
    VMFS_IF_SILENT_LOOK_AHEAD,
    /* Succeed, and take over in the background. An outage fails the open. */
    VMFS_IF_SILENT_DEFER,
} VmfsIfSilent;

#include "exit.h"

int vmfs_split_url(const char *url, char **lun, char **path, char **error);

/* These wait for a bounded time, in a coroutine or on a plain thread. */
int vmfs_node_create(const VmfsNodeOptions *options, uint64_t size,
                     VmfsProvision provision, char **error);
int vmfs_node_open(const VmfsNodeOptions *options, VmfsAccess access,
                   bool inactive, VmfsIfSilent if_silent, VmfsNode **node,
                   char **error);
/* For a node whose takeover was deferred. Its other calls wait by themselves.
 */
bool vmfs_node_was_lock_deferred(VmfsNode *node);
int vmfs_node_await_lock(VmfsNode *node, char **error);
/* Fails within a few seconds unless the node's LUN answers. */
int vmfs_node_check_reachable(VmfsNode *node, char **error);
/*
 * Applies what differs from the node's own options to all nodes of its volume:
 * the portals, the login and the I/O timeout.
 */
int vmfs_node_reopen(VmfsNode *node, const VmfsNodeOptions *options,
                     char **error);
int vmfs_node_close(VmfsNode *node, char **error);
int vmfs_node_delete(VmfsNode *node, char **error);
int vmfs_node_set_access(VmfsNode *node, VmfsAccess access, char **error);
int vmfs_node_inactivate(VmfsNode *node, char **error);
int vmfs_node_activate(VmfsNode *node, VmfsAccess access, char **error);
int vmfs_node_truncate(VmfsNode *node, uint64_t size, VmfsProvision provision,
                       char **error);

/* Either all of them get their names, or none. */
int vmfs_nodes_snapshot(VmfsNode *const *nodes, const char *const *paths,
                        size_t count, char **error);
int vmfs_node_revert(VmfsNode *node, const char *snapshot, char **error);

/* A node's volume, for one of the five calls below. Each of them frees it. */
typedef struct VmfsVolume VmfsVolume;
VmfsVolume *vmfs_node_volume(VmfsNode *node);
/* Joins a volume early, and starts to watch its members. NULL on failure. */
VmfsVolume *vmfs_volume_watch(const VmfsNodeOptions *options);
void vmfs_volume_free(VmfsVolume *volume);
/* Of @changes, it takes what is given of the portals, login and timeout. */
int vmfs_volume_set_login(VmfsVolume *volume, const VmfsNodeOptions *changes,
                          char **error);
int vmfs_volume_remove(VmfsVolume *volume, const char *path, char **error);
/* @add may be NULL. */
int vmfs_volume_grow(VmfsVolume *volume, const char *add, bool force,
                     char **error);
/* A VmfsClusterUsage, in JSON. */
int vmfs_volume_usage(VmfsVolume *volume, char **json, char **error);

/* Sets *@value to NULL if there is no such note. */
int vmfs_node_get_note(VmfsNode *node, const char *name, void **value,
                       size_t *length, char **error);
int vmfs_node_set_note(VmfsNode *node, const char *name, const void *value,
                       size_t length, const char *warning, char **error);
/* Fails, without any I/O, if the file is out of date. */
int vmfs_node_check_current(VmfsNode *node, char **error);

typedef struct VmfsBitmap {
    const char *name;
    uint32_t granularity;
    bool recording;
    uint64_t file_size;
    uint8_t *bits; /* NULL if it is inconsistent */
    size_t bits_size;
} VmfsBitmap;

bool vmfs_node_keeps_bitmaps(VmfsNode *node);
/* With a lock for writing, they are inconsistent on the disk from now on. */
int vmfs_node_load_bitmaps(VmfsNode *node,
                           void (*each)(void *opaque, const VmfsBitmap *),
                           void *opaque, char **error);
/* Any others that the file has become inconsistent. */
int vmfs_node_store_bitmaps(VmfsNode *node, const VmfsBitmap *bitmaps,
                            size_t count, char **error);
int vmfs_node_add_bitmap(VmfsNode *node, const char *name, uint32_t granularity,
                         char **error);
int vmfs_node_remove_bitmap(VmfsNode *node, const char *name, char **error);

typedef struct VmfsScsiCommand {
    const uint8_t *cdb;
    size_t cdb_size;
    bool writes;
    VmfsHostVector data;
    uint8_t *sense;
    size_t sense_size; /* the room, and then how much of it is filled */
    int status;
    size_t untransferred;
} VmfsScsiCommand;

bool vmfs_node_passes_commands(VmfsNode *node);
/* The most bytes in one of them, or 0. */
uint32_t vmfs_node_max_command(VmfsNode *node);

/* These need a coroutine, and return a negative errno on failure. */
int vmfs_node_read(VmfsNode *node, uint64_t offset, VmfsHostVector data);
int vmfs_node_write(VmfsNode *node, uint64_t offset, VmfsHostVector data,
                    bool fua);
int vmfs_node_write_zeroes(VmfsNode *node, uint64_t offset, uint64_t bytes,
                           bool may_unmap, bool only_if_fast);
int vmfs_node_discard(VmfsNode *node, uint64_t offset, uint64_t bytes);
int vmfs_node_copy(VmfsNode *source, uint64_t from, VmfsNode *node, uint64_t to,
                   uint64_t bytes, bool fua);
int vmfs_node_scsi(VmfsNode *node, VmfsScsiCommand *command);
int vmfs_node_flush(VmfsNode *node);
int vmfs_node_commit(VmfsNode *node);
/* Returns the length of the first run. */
int64_t vmfs_node_status(VmfsNode *node, uint64_t offset, uint64_t bytes,
                         bool *zeros);
int64_t vmfs_node_size(VmfsNode *node);
int64_t vmfs_node_allocated(VmfsNode *node);

uint64_t vmfs_node_lock_generation(VmfsNode *node);
uint32_t vmfs_node_alignment(VmfsNode *node);
/* It carries the options that reach the LUN, so names resolve against it. */
char *vmfs_node_url(VmfsNode *node);

const char *vmfs_node_path(VmfsNode *node);

/* A list of VmfsClusterInfo, in JSON. */
char *vmfs_nodes_report(VmfsNode *const *nodes, const char *const *node_names,
                        size_t count);

/* The driver provides these. The events may come from any thread. */
int vmfs_cluster_find_secret(const char *id, char **password, char **error);
const char *vmfs_cluster_default_member_name(void);
void vmfs_cluster_look_ahead(void);
void vmfs_cluster_lease_changed(const char *lun, const char *state,
                                const char *reason);
void vmfs_cluster_space_changed(const char *lun, bool low, uint64_t free_bytes,
                                uint64_t total_bytes);
void vmfs_cluster_path_changed(const char *lun, const char *portal,
                               const char *state, const char *problem);

#ifdef __cplusplus
}
#endif

#endif
