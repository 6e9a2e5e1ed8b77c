/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * vmdk-chain: VMware's disks and snapshot chains.  A node is one link; its
 * extents are children, and its parent link is the backing node.
 */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qapi/qapi-visit-vmdk-chain-options.h"
#include "qobject/qdict.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/module.h"
#include "vmdk-chain.h"

int vmdk_chain_error(int ret, char **message, Error **errp)
{
    if (ret < 0) {
        error_setg(errp, "%s", *message);
        free(*message);
    }
    return ret;
}

typedef struct VmdkChainCall {
    BlockDriverState *bs;
    int (*fn)(VmdkNode *node, char **error);
    char *message;
    int ret;
} VmdkChainCall;

static void vmdk_chain_call_task(void *opaque)
{
    VmdkChainCall *call = opaque;

    assume_graph_lock(); /* vmdk_host_run() holds it */
    call->ret = call->fn(vmdk_chain_traced(call->bs), &call->message);
}

/* Without @errp, a failure is printed. */
static int vmdk_chain_call(BlockDriverState *bs,
                           int (*fn)(VmdkNode *node, char **error),
                           Error **errp)
{
    VmdkChainCall call = {bs, fn};

    vmdk_host_run(bs, vmdk_chain_call_task, &call);
    return vmdk_chain_error(call.ret, &call.message, errp ?: &error_warn);
}

static bool vmdk_chain_is_option(const char *key, const char *name)
{
    const char *rest;

    return strstart(key, name, &rest) && (!*rest || *rest == '.');
}

/* Takes our own options out of @options. */
static VmdkChainOptions *vmdk_chain_take_options(QDict *options, Error **errp)
{
    g_autoptr(QDict) own = qdict_new();
    VmdkChainOptions *parsed = NULL;
    const QDictEntry *e, *next;
    Visitor *v;

    for (e = qdict_first(options); e; e = next) {
        next = qdict_next(options, e);
        if (vmdk_chain_is_option(e->key, "allow") ||
            !strcmp(e->key, "check-parent-cid") ||
            !strcmp(e->key, "table-cache-size")) {
            /* With -drive and --image-opts, a list of one needs no index. */
            bool single = !strcmp(e->key, "allow") &&
                          qobject_type(e->value) == QTYPE_QSTRING;

            qdict_put_obj(own, single ? "allow.0" : e->key,
                          qobject_ref(e->value));
            qdict_del(options, e->key);
        }
    }
    v = qobject_input_visitor_new_flat_confused(own, errp);
    if (v) {
        visit_type_VmdkChainOptions(v, NULL, &parsed, errp);
        visit_free(v);
    }
    return parsed;
}

static bool vmdk_chain_has_option(QDict *options, const char *name)
{
    const QDictEntry *e;

    for (e = qdict_first(options); e; e = qdict_next(options, e)) {
        if (vmdk_chain_is_option(e->key, name)) {
            return true;
        }
    }
    return false;
}

/* The descriptor's name and folder, in forms that no local file can hijack. */
static void GRAPH_RDLOCK vmdk_chain_locate(BlockDriverState *bs, char **path,
                                           char **folder)
{
    BlockDriverState *leaf = bs->file->bs;

    bdrv_refresh_filename(leaf);
    while (bdrv_primary_bs(leaf)) {
        leaf = bdrv_primary_bs(leaf);
    }
    if (strcmp(leaf->drv->format_name, "file") != 0) {
        *path = g_strdup(leaf->filename);
        *folder = bdrv_dirname(bs->file->bs, NULL);
        return;
    }
    *path = g_strconcat(path_has_protocol(leaf->filename) ? "./" : "",
                        leaf->filename, NULL);
    *folder = path_combine(*path, "");
}

static int GRAPH_UNLOCKED vmdk_chain_open_node(BlockDriverState *bs,
                                               QDict *options,
                                               VmdkChainOptions *o,
                                               Error **errp)
{
    BDRVVmdkChainState *s = bs->opaque;
    g_autoptr(GPtrArray) allow = g_ptr_array_new();
    g_autofree char *path = NULL;
    g_autofree char *folder = NULL;
    VmdkOpenArgs args = {
        .bs = bs,
        .child = vmdk_chain_node_of(bs->inherits_from),
        .parent_given = qdict_haskey(options, "backing") ||
                        qdict_haskey(options, "backing.file") ||
                        qdict_haskey(options, "backing.file.filename") ||
                        qdict_haskey(options, "backing.file.driver"),
        .parent_wanted = !(bs->open_flags & BDRV_O_NO_BACKING),
        .recover = bdrv_is_writable(bs) && !(bs->open_flags & BDRV_O_CHECK),
    };
    char *message;

    if (vmdk_chain_has_option(options, "device")) {
        args.device =
            bdrv_open_child(NULL, options, "device", bs, &child_of_bds,
                            BDRV_CHILD_DATA | BDRV_CHILD_METADATA, false, errp);
        if (!args.device) {
            return -EINVAL;
        }
        args.device_path = args.device->bs->filename;
    }
    for (strList *item = o->allow; item; item = item->next) {
        g_ptr_array_add(allow, item->value);
    }
    g_ptr_array_add(allow, NULL);
    args.allow = (const char **)allow->pdata;

    bdrv_graph_rdlock_main_loop();
    vmdk_chain_locate(bs, &path, &folder);
    args.file = bs->file;
    bdrv_graph_rdunlock_main_loop();
    args.path = path;
    args.folder = folder;
    return vmdk_chain_error(vmdk_node_open(&args, &s->node, &message), &message,
                            errp);
}

static int vmdk_chain_name_parent(BlockDriverState *bs, Error **errp)
{
    BDRVVmdkChainState *s = bs->opaque;
    const char *name = vmdk_node_parent_name(s->node);

    /* QEMU would cut the name short, and open some other file. */
    if (strlen(name) >= sizeof(bs->backing_file)) {
        error_setg(errp, "The name of the parent of '%s' is too long",
                   bs->filename);
        return -EINVAL;
    }
    pstrcpy(bs->backing_file, sizeof(bs->backing_file), name);
    pstrcpy(bs->auto_backing_file, sizeof(bs->auto_backing_file), name);
    if (*name) {
        pstrcpy(bs->backing_format, sizeof(bs->backing_format), "vmdk-chain");
    }
    return 0;
}

static void GRAPH_UNLOCKED vmdk_chain_release(BlockDriverState *bs)
{
    BDRVVmdkChainState *s = bs->opaque;
    VmdkNode *node = s->node;
    BdrvChild *c, *next;

    /* Other nodes point at ours until the graph changes. */
    bdrv_graph_wrlock();
    s->node = NULL;
    QLIST_FOREACH_SAFE(c, &bs->children, next, next)
    {
        if (c != bs->file && c != bs->backing) {
            bdrv_unref_child(bs, c);
        }
    }
    bdrv_graph_wrunlock();
    vmdk_node_free(node);
    g_clear_pointer(&s->fixed_children, g_hash_table_unref);
    qemu_mutex_destroy(&s->trace_lock);
}

static int vmdk_chain_check_writable(BlockDriverState *bs, int flags,
                                     Error **errp)
{
    BDRVVmdkChainState *s = bs->opaque;

    if ((flags & BDRV_O_RDWR) && !s->check_parent_cid) {
        error_setg(errp, "check-parent-cid=off needs read-only=on");
        return -EINVAL;
    }
    return 0;
}

static int GRAPH_UNLOCKED vmdk_chain_open(BlockDriverState *bs, QDict *options,
                                          int flags, Error **errp)
{
    BDRVVmdkChainState *s = bs->opaque;
    g_autoptr(VmdkChainOptions) o = vmdk_chain_take_options(options, errp);
    char *message;
    int ret;

    if (!o) {
        return -EINVAL;
    }
    s->check_parent_cid = !o->has_check_parent_cid || o->check_parent_cid;
    if (!o->has_check_parent_cid && vmdk_chain_node_of(bs->inherits_from)) {
        BDRVVmdkChainState *child = bs->inherits_from->opaque;

        s->check_parent_cid = child->check_parent_cid;
    }
    s->fixed_children =
        g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    s->drains = 1;
    qemu_mutex_init(&s->trace_lock);

    ret = vmdk_chain_check_writable(bs, flags, errp);
    ret = ret ?: bdrv_open_file_child(NULL, options, "file", bs, errp);
    ret = ret ?: vmdk_chain_open_node(bs, options, o, errp);
    ret = ret ?: vmdk_chain_name_parent(bs, errp);
    /* QEMU would add the name to options that already say where the file is. */
    if (qdict_haskey(options, "backing.file.driver") &&
        !qdict_haskey(options, "backing.file.filename")) {
        bs->backing_file[0] = '\0';
    }
    if (ret == 0 && o->has_table_cache_size) {
        s->cache_size = o->table_cache_size;
        ret = vmdk_node_set_cache_size(s->node, s->cache_size, &message);
        vmdk_chain_error(ret, &message, errp);
    }
    if (ret < 0) {
        vmdk_chain_release(bs);
        return ret;
    }
    bs->total_sectors = vmdk_node_info(s->node).size / BDRV_SECTOR_SIZE;
    bs->supported_write_flags = BDRV_REQ_WRITE_UNCHANGED;
    bs->supported_zero_flags = BDRV_REQ_WRITE_UNCHANGED | BDRV_REQ_MAY_UNMAP;
    bs->supported_truncate_flags = BDRV_REQ_ZERO_WRITE;
    return 0;
}

static int vmdk_chain_inactivate(BlockDriverState *bs)
{
    return bdrv_is_writable(bs) ? vmdk_chain_call(bs, vmdk_node_settle, NULL)
                                : 0;
}

static void vmdk_chain_close(BlockDriverState *bs)
{
    vmdk_chain_inactivate(bs);
    vmdk_chain_release(bs);
}

static void coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_invalidate_cache(BlockDriverState *bs, Error **errp)
{
    VmdkNode *node = vmdk_chain_traced(bs);
    char *message;
    int ret = vmdk_node_reload(node, bdrv_is_writable(bs), &message);

    if (vmdk_chain_error(ret, &message, errp) == 0) {
        bs->total_sectors = vmdk_node_info(node).size / BDRV_SECTOR_SIZE;
        vmdk_chain_check_parent(bs, false, errp);
    }
}

static int GRAPH_UNLOCKED vmdk_chain_reopen_prepare(BDRVReopenState *state,
                                                    BlockReopenQueue *queue,
                                                    Error **errp)
{
    ERRP_GUARD();
    BlockDriverState *bs = state->bs;
    const char *file = qdict_get_try_str(state->options, "file");
    bool same_file;

    bdrv_graph_rdlock_main_loop();
    same_file = !file || !strcmp(file, bs->file->bs->node_name);
    bdrv_graph_rdunlock_main_loop();
    if (!same_file) {
        error_setg(errp, "Cannot change the file of a vmdk-chain node");
        return -EINVAL;
    }
    if (vmdk_chain_check_writable(bs, state->flags, errp) < 0) {
        return -EINVAL;
    }
    if (bdrv_is_writable(bs) && !(state->flags & BDRV_O_RDWR)) {
        return vmdk_chain_call(bs, vmdk_node_settle, errp);
    }
    return 0;
}

static int GRAPH_RDLOCK vmdk_chain_make_empty(BlockDriverState *bs)
{
    /* Until the parent's copy is durable, ours is the only one. */
    int ret = bs->backing ? bdrv_flush(bs->backing->bs) : 0;

    return ret < 0 ? ret : vmdk_chain_call(bs, vmdk_node_make_empty, NULL);
}

/* By default, every request would ask every file of every ancestor. */
static bool coroutine_fn GRAPH_RDLOCK
vmdk_chain_co_is_inserted(BlockDriverState *bs)
{
    return bs->file && bdrv_co_is_inserted(bs->file->bs);
}

BlockDriver bdrv_vmdk_chain = {
    .format_name = "vmdk-chain",
    .instance_size = sizeof(BDRVVmdkChainState),
    .is_format = true,
    .supports_backing = true,

    .bdrv_open = vmdk_chain_open,
    .bdrv_close = vmdk_chain_close,
    .bdrv_reopen_prepare = vmdk_chain_reopen_prepare,
    .bdrv_inactivate = vmdk_chain_inactivate,
    .bdrv_co_invalidate_cache = vmdk_chain_co_invalidate_cache,

    .create_opts = &vmdk_chain_create_opts,
    .bdrv_co_create = vmdk_chain_co_create,
    .bdrv_co_create_opts = vmdk_chain_co_create_opts,

    .bdrv_child_perm = vmdk_chain_child_perm,
    .bdrv_check_perm = vmdk_chain_check_perm,
    .bdrv_set_perm = vmdk_chain_set_perm,
    .bdrv_drain_begin = vmdk_chain_note_drain,
    .bdrv_drain_end = vmdk_chain_note_drain,
    .bdrv_co_change_backing_file = vmdk_chain_co_change_backing_file,
    .bdrv_gather_child_options = vmdk_chain_gather_child_options,

    .bdrv_co_preadv_part = vmdk_chain_co_preadv_part,
    .bdrv_co_pwritev_part = vmdk_chain_co_pwritev_part,
    .bdrv_co_pwritev_compressed_part = vmdk_chain_co_pwritev_compressed_part,
    .bdrv_co_pwrite_zeroes = vmdk_chain_co_pwrite_zeroes,
    .bdrv_co_pdiscard = vmdk_chain_co_pdiscard,
    .bdrv_co_flush_to_os = vmdk_chain_co_flush_to_os,
    .bdrv_co_block_status = vmdk_chain_co_block_status,
    .bdrv_co_truncate = vmdk_chain_co_truncate,
    .bdrv_co_check = vmdk_chain_co_check,
    .bdrv_make_empty = vmdk_chain_make_empty,

    .bdrv_refresh_limits = vmdk_chain_refresh_limits,
    .bdrv_co_is_inserted = vmdk_chain_co_is_inserted,
    .bdrv_has_zero_init = vmdk_chain_has_zero_init,
    .bdrv_co_get_info = vmdk_chain_co_get_info,
    .bdrv_get_specific_info = vmdk_chain_get_specific_info,
};

static void bdrv_vmdk_chain_init(void)
{
    bdrv_register(&bdrv_vmdk_chain);
}

block_init(bdrv_vmdk_chain_init);
