/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Between the flash-cache driver and the C++ core.
 *
 * A function with an @error argument returns 0 or a negative errno, and on
 * failure sets *@error, which is freed with free().
 */
#ifndef VMFS_QEMU_BRIDGE_FLASH_BRIDGE_H
#define VMFS_QEMU_BRIDGE_FLASH_BRIDGE_H

#include "../../host.h"

#ifdef __cplusplus
extern "C" {
#endif

struct BlockDriverState;
struct QDict;
struct VmfsNode;
typedef struct FlashNode FlashNode;

typedef struct FlashCandidate {
    const char* address;
    const char* domain;
} FlashCandidate;

/* A null string or a number of 0 stands for the default. Enumerations are in the schema's order. */
typedef struct FlashOptions {
    const char *dir, *vault, *config;
    const char *host_name, *domain, *address, *tls_key, *tls_certs;
    const FlashCandidate* candidates;
    size_t candidate_count;
    int policy, placement;
    unsigned peers;
    uint64_t size, max_dirty, dir_size;
    uint32_t max_dirty_writes, max_destage_ms, destage_batch;
    uint32_t io_timeout_ms, peer_timeout_ms, flash_timeout_ms;
    bool remote_reads;
} FlashOptions;

typedef struct FlashLayer {
    const char* format;
    struct VmfsNode* node; /* NULL unless the file is on a volume */
    const char* path;
} FlashLayer;

typedef struct FlashFile {
    struct VmfsNode* node;
    bool written;
} FlashFile;

/* The nodes below the cache. The core copies what it needs. */
typedef struct FlashGround {
    const FlashLayer* layers;
    size_t layer_count;
    bool complete;          /* the layers are enough to open the disk again */
    const FlashFile* files; /* all that are on volumes */
    size_t file_count;
    uint64_t offset;        /* of the disk in its top image */
    bool writes_off_volume; /* some written file is on none */
} FlashGround;

typedef enum FlashHold {
    FLASH_HOLD_READ_ONLY = 1,
    FLASH_HOLD_MIGRATION,
    FLASH_HOLD_SHARED_BELOW,
    FLASH_HOLD_CHANGING_BELOW,
    FLASH_HOLD_OTHER_WRITERS,
} FlashHold;

typedef enum FlashActivation {
    FLASH_AT_OPEN,
    FLASH_AFTER_HAND_OVER,
    FLASH_ACCEPTING_LOSS,
} FlashActivation;

typedef struct FlashLoss {
    uint64_t bytes, most_bytes, writes;
} FlashLoss;

/* These never wait. flash_node_new() needs the main loop, where the node's own tasks will run. */
int flash_node_new(struct BlockDriverState* bs, const FlashOptions* options, FlashNode** node,
                   char** error);
void flash_node_set_ground(FlashNode* node, const FlashGround* ground);
bool flash_node_has_vault(FlashNode* node);
void flash_node_hold(FlashNode* node, FlashHold reason, bool held);
void flash_node_pause(FlashNode* node, bool paused);
/* A negative @peers leaves their number alone. */
int flash_node_set_policy(FlashNode* node, int policy, int peers, char** error);
/* Whether it is on its way out of write-back, and can get there. */
bool flash_node_is_draining(FlashNode* node);
/* The members of a FlashCacheInfo, under flat keys. */
void flash_node_report(FlashNode* node, struct QDict* to);
bool flash_vault_is_dirty(const void* bytes, size_t length);

/* The rest need a coroutine. Activation fails with -EHOSTUNREACH if waiting may help. */
void flash_node_prepare(FlashNode* node);
int flash_node_activate(FlashNode* node, FlashActivation how, char** error);
/* Says in the vault that the lock is about to be handed to whoever can replay. */
int flash_node_stand_aside(FlashNode* node, char** error);
/* Returns when it is worth trying again, or after @most_ms. */
void flash_node_await_replay(FlashNode* node, int64_t most_ms);
int flash_node_inactivate(FlashNode* node, char** error);
int flash_node_settle(FlashNode* node, char** error);
int flash_node_change_disk(FlashNode* node, VmfsHostCallback* change, void* opaque, char** error);
int flash_node_accept_loss(FlashNode* node, FlashLoss* loss, char** error);
/* What an inactive node's vault says would be lost. */
int flash_node_foresee_loss(FlashNode* node, FlashLoss* loss, char** error);
/* It frees the node, even if it fails. */
int flash_node_close(FlashNode* node, char** error);

/* Requests return a negative errno on failure. */
int flash_node_read(FlashNode* node, uint64_t offset, VmfsHostVector data);
int flash_node_write(FlashNode* node, uint64_t offset, VmfsHostVector data, bool fua);
int flash_node_write_zeroes(FlashNode* node, uint64_t offset, uint64_t bytes, bool may_unmap,
                            bool fua);
int flash_node_discard(FlashNode* node, uint64_t offset, uint64_t bytes);
int flash_node_flush(FlashNode* node);
/* Returns the length of the first run. */
int64_t flash_node_status(FlashNode* node, uint64_t offset, uint64_t bytes, bool* zeros,
                          bool* allocated);

/* The driver provides the rest. */
struct BdrvChild* flash_host_child(struct BlockDriverState* bs);
void flash_host_count_work(struct BlockDriverState* bs, bool begins);
void flash_host_with_graph(VmfsHostCallback* cb, void* opaque);
/* @op is a FileOp. Returns 0 or a positive errno, or -1 if it cannot do that without blocking. */
int flash_host_transfer(int op, int fd, uint64_t offset, void* data, size_t length);

/* The vault on the volume. *@bytes is NULL if there is none, and is freed with free(). */
int flash_host_read_vault(struct BlockDriverState* bs, void** bytes, size_t* length, char** error);
int flash_host_write_vault(struct BlockDriverState* bs, const void* bytes, size_t length,
                           const char* warning, char** error);
/* What a disk on another protocol than files and volumes is. Free *@text with free(). */
int flash_host_identify(struct BlockDriverState* bs, char** text, char** error);
/* Puts @warning, or takes it off if that is NULL, on the other files that the cache writes. */
int flash_host_warn_files(struct BlockDriverState* bs, const char* warning, char** error);

void flash_host_put_number(struct QDict* to, const char* key, uint64_t value);
void flash_host_put_bool(struct QDict* to, const char* key, bool value);
void flash_host_put_text(struct QDict* to, const char* key, const char* value);
void flash_host_state_changed(struct BlockDriverState* bs, int policy, int state,
                              const char* reason, bool is_trouble, uint64_t dirty_bytes);
void flash_host_replay_advanced(struct BlockDriverState* bs, uint64_t writes);
void flash_host_throttle_changed(struct BlockDriverState* bs, bool throttled);

#ifdef __cplusplus
}
#endif

#endif
