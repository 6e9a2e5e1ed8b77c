/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The border between the vmdk-chain driver and the core.
 *
 * Functions that return int give a negative errno on failure.  Those that take
 * @error also set it then, to a message that the caller frees with free().
 * "Task" marks those that need a coroutine that holds the graph's read lock.
 */
#ifndef VMFS_QEMU_VMDK_BRIDGE_H
#define VMFS_QEMU_VMDK_BRIDGE_H

#include "../../host.h"

#ifdef __cplusplus
extern "C" {
#endif

struct BlockDriverState;
typedef struct VmdkNode VmdkNode;
typedef struct VmdkPlan VmdkPlan;

/* What the driver does for the core. */

/* Calls @cb as a task, from outside any coroutine, and waits for it. */
void vmdk_host_run(struct BlockDriverState* bs, VmfsHostCallback* cb, void* opaque);
int vmdk_host_open_extent(struct BlockDriverState* bs, const char* path, bool writable,
                          struct BdrvChild** child, char** error);
/*
 * Opens a file without claiming it, and calls @cb as a task, with the file's
 * plain name.  @bs may be NULL.  A coroutine must not hold the graph's lock.
 */
typedef void VmdkPeekFunc(void* opaque, struct BdrvChild* file, const char* path);
int vmdk_host_peek(struct BlockDriverState* bs, const char* path, VmdkPeekFunc* cb, void* opaque,
                   char** error);

/* Opening and closing, outside any coroutine. */

typedef struct VmdkOpenArgs {
    struct BlockDriverState* bs;
    struct BdrvChild* file;
    const char* path;
    const char* folder;       /* NULL if the protocol has none */
    struct BdrvChild* device; /* may be NULL */
    const char* device_path;
    const char* const* allow; /* ends with NULL */
    const VmdkNode* child;    /* the link that opens this one as its parent */
    bool parent_given;        /* the options say what the parent is */
    bool parent_wanted;       /* the parent is about to be opened */
    bool recover;
} VmdkOpenArgs;

int vmdk_node_open(const VmdkOpenArgs* args, VmdkNode** node, char** error);
void vmdk_node_free(VmdkNode* node);
/* The name for QEMU to open the parent by, or "". */
const char* vmdk_node_parent_name(const VmdkNode* node);
/* A snapshot of a running disk is @live, and may put a blank link on any parent. */
int vmdk_node_check_parent(const VmdkNode* node, const VmdkNode* parent, bool live, char** error);
/* Shares @parent's table cache, and inherits its disk database. */
void vmdk_node_adopt(VmdkNode* node, VmdkNode* parent, bool first);
int vmdk_node_set_cache_size(VmdkNode* node, uint64_t size, char** error);

typedef struct VmdkRelatives {
    VmdkNode* const* skipped; /* ancestors that may be read directly */
    size_t skipped_count;
    struct BdrvChild* rest; /* what lies below those, or NULL */
    VmdkNode* parent;       /* through any filters, or NULL */
    VmdkNode* const* children;
    size_t child_count;
} VmdkRelatives;

/* Due before the first task after each change to the graph. */
void vmdk_node_set_relatives(VmdkNode* node, const VmdkRelatives* relatives);

/* Descriptions. */

typedef struct VmdkLinkInfo {
    uint64_t size;
    uint64_t grain_size; /* the largest */
    bool compressed;
} VmdkLinkInfo;

VmdkLinkInfo vmdk_node_info(const VmdkNode* node);

typedef struct VmdkDescriber {
    void (*link)(void* opaque, const char* create_type, uint32_t cid, uint32_t parent_cid);
    void (*extent)(void* opaque, const char* path, const char* type, uint64_t size,
                   uint64_t grain_size, bool compressed);
} VmdkDescriber;

void vmdk_node_describe(const VmdkNode* node, const VmdkDescriber* describer, void* opaque);

/* Tasks.  A failure that an errno cannot explain is also logged. */

typedef struct VmdkRequest {
    uint64_t offset;
    uint64_t bytes;
    const struct iovec* parts;
    size_t part_count;
    size_t skip;    /* bytes of @parts that come before the data */
    bool unchanged; /* the disk will read the same afterwards */
    bool may_unmap;
} VmdkRequest;

typedef struct VmdkPiece {
    uint64_t bytes;
    bool allocated;
    bool zeros;
    struct BdrvChild* file; /* NULL unless the bytes are there as they are */
    uint64_t file_offset;
} VmdkPiece;

typedef struct VmdkFindings {
    uint64_t faults;
    uint64_t repaired;
    uint64_t grains;
    uint64_t allocated_grains;
} VmdkFindings;

int vmdk_node_read(VmdkNode* node, const VmdkRequest* request);
int vmdk_node_write(VmdkNode* node, const VmdkRequest* request);
int vmdk_node_write_zeroes(VmdkNode* node, const VmdkRequest* request);
int vmdk_node_discard(VmdkNode* node, const VmdkRequest* request);
/* With `through_files`, a base link does not claim what is a hole in its files. */
int vmdk_node_map(VmdkNode* node, const VmdkRequest* request, bool through_files, VmdkPiece* piece);
int vmdk_node_commit(VmdkNode* node);
int vmdk_node_check(VmdkNode* node, bool repair, VmdkFindings* findings);
int vmdk_node_settle(VmdkNode* node, char** error);
int vmdk_node_make_empty(VmdkNode* node, char** error);
int vmdk_node_reload(VmdkNode* node, bool recover, char** error);
int vmdk_node_resize(VmdkNode* node, uint64_t size, char** error);
/*
 * Records a new parent: none if @name is NULL.  @attached is the parent in the
 * graph, or NULL, and @name is its own if @is_attached.  @found is from
 * vmdk_node_find_cid(), or negative.
 */
int vmdk_node_change_parent(VmdkNode* node, const char* name, VmdkNode* attached, bool is_attached,
                            int64_t found, char** error);

/* From a coroutine without the graph's lock: the CID of the disk @name. */
int64_t vmdk_node_find_cid(VmdkNode* node, const char* name);

/* Creation.  Each text may be NULL. */

typedef struct VmdkSpec {
    const char* path;
    uint64_t size;
    const char* subformat;
    const char* parent;
    const char* adapter_type;
    const char* hardware_version;
    const char* tools_version;
    bool zeroed_grains;
    bool thick;
    const char* const* extent_paths; /* ends with NULL */
} VmdkSpec;

typedef struct VmdkPlannedFile {
    const char* path;
    uint64_t flat_size; /* 0 unless it is a flat extent */
} VmdkPlannedFile;

/* From a coroutine without the graph's lock.  The descriptor's file is last. */
int vmdk_plan_new(const VmdkSpec* spec, VmdkPlan** plan, char** error);
size_t vmdk_plan_count(const VmdkPlan* plan);
VmdkPlannedFile vmdk_plan_file(const VmdkPlan* plan, size_t index);
/* Task. */
int vmdk_plan_format(const VmdkPlan* plan, size_t index, struct BdrvChild* file, char** error);
void vmdk_plan_free(VmdkPlan* plan);

#ifdef __cplusplus
}
#endif

#endif
