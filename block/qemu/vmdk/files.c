/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Running the core's tasks, and opening the files that it asks for. */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qobject/qdict.h"
#include "qobject/qjson.h"
#include "qemu/cutils.h"
#include "system/block-backend.h"
#include "vmdk-chain.h"

typedef struct VmdkChainTask {
    VmfsHostCallback *cb;
    void *opaque;
    bool done;
} VmdkChainTask;

typedef struct VmdkChainPeek {
    VmdkPeekFunc *cb;
    void *opaque;
    BlockBackend *blk;
} VmdkChainPeek;

static void coroutine_fn vmdk_chain_task_entry(void *opaque)
{
    VmdkChainTask *task = opaque;

    WITH_GRAPH_RDLOCK_GUARD()
    {
        task->cb(task->opaque);
    }
    qatomic_store_release(&task->done, true);
    aio_wait_kick();
}

void vmdk_host_run(BlockDriverState *bs, VmfsHostCallback *cb, void *opaque)
{
    VmdkChainTask task = {cb, opaque};

    if (qemu_in_coroutine()) {
        vmdk_chain_task_entry(&task);
        return;
    }
    aio_co_enter(bdrv_get_aio_context(bs),
                 qemu_coroutine_create(vmdk_chain_task_entry, &task));
    BDRV_POLL_WHILE(bs, !qatomic_load_acquire(&task.done));
}

static bool vmdk_chain_is_missing(const char *path)
{
    return !path_has_protocol(path) && access(path, F_OK) < 0 &&
           errno != EACCES;
}

static int vmdk_chain_pass_error(int ret, Error *err, char **error)
{
    *error = strdup(error_get_pretty(err));
    error_free(err);
    return ret;
}

/* A local extent is opened in the same way as its descriptor. */
static void vmdk_chain_copy_file_options(BlockDriverState *file,
                                         const char *name, QDict *options)
{
    static const char *const keys[] = {"aio", "locking"};

    for (int i = 0; i < ARRAY_SIZE(keys); i++) {
        const char *value = qdict_get_try_str(file->options, keys[i]);
        g_autofree char *key = g_strdup_printf("%s.%s", name, keys[i]);

        if (value) {
            qdict_put_str(options, key, value);
        }
    }
}

/*
 * bdrv_open_child() takes every name for a local file.  A URL's protocol comes
 * from the descriptor's own folder, never from its text, so it may be parsed.
 */
static bool vmdk_chain_parse_url(const char *url, const char *name,
                                 QDict *options, Error **errp)
{
    ERRP_GUARD();
    BlockDriver *drv = bdrv_find_protocol(url, true, errp);
    QDict *parsed;

    if (!drv) {
        return false;
    }
    parsed = qdict_new();
    qdict_put_str(parsed, "driver", drv->format_name);
    if (drv->bdrv_parse_filename) {
        drv->bdrv_parse_filename(url, parsed, errp);
    }
    if (!drv->bdrv_parse_filename || drv->bdrv_needs_filename) {
        qdict_put_str(parsed, "filename", url);
    }
    qdict_put(options, name, parsed);
    qdict_flatten(options);
    return !*errp;
}

int vmdk_host_open_extent(BlockDriverState *bs, const char *path, bool writable,
                          BdrvChild **child, char **error)
{
    BDRVVmdkChainState *s = bs->opaque;
    g_autofree char *name = g_strdup_printf("extents.%u", s->extent_count++);
    g_autoptr(QDict) options = qdict_new();
    bool is_url = path_has_protocol(path);
    Error *err = NULL;

    if (!is_url) {
        GRAPH_RDLOCK_GUARD_MAINLOOP();
        vmdk_chain_copy_file_options(bs->file->bs, name, options);
    } else if (!vmdk_chain_parse_url(path, name, options, &err)) {
        return vmdk_chain_pass_error(-EINVAL, err, error);
    }
    if (!writable) {
        g_autofree char *key = g_strconcat(name, "." BDRV_OPT_READ_ONLY, NULL);

        qdict_put_str(options, key, "on");
        g_hash_table_add(s->fixed_children, g_strdup(name));
    }
    s->attaching_fixed = !writable;
    *child =
        bdrv_open_child(is_url ? NULL : path, options, name, bs, &child_of_bds,
                        BDRV_CHILD_DATA | BDRV_CHILD_METADATA, false, &err);
    s->attaching_fixed = false;
    if (*child) {
        return 0;
    }
    /* A protocol does not say why; another spelling of the name may work. */
    return vmdk_chain_pass_error(
        is_url || vmdk_chain_is_missing(path) ? -ENOENT : -EIO, err, error);
}

static void vmdk_chain_peek_task(void *opaque)
{
    VmdkChainPeek *peek = opaque;

    assume_graph_lock(); /* vmdk_host_run() holds it */
    /* A volume's file has no name before this.  An IOThread needs none. */
    if (qemu_in_main_thread()) {
        bdrv_refresh_filename(blk_bs(peek->blk));
    }
    peek->cb(peek->opaque, (BdrvChild *)blk_root(peek->blk),
             blk_bs(peek->blk)->filename);
}

/* A node whose options a plain name cannot express is called "json:...". */
static QDict *vmdk_chain_file_of_json(const char *json, Error **errp)
{
    g_autoptr(QDict) node = qobject_to(QDict, qobject_from_json(json, NULL));
    QDict *file;

    if (!node) {
        error_setg(errp, "Invalid JSON file name");
        return NULL;
    }
    qdict_flatten(node);
    qdict_extract_subqdict(node, &file, "file.");
    return file;
}

int vmdk_host_peek(BlockDriverState *bs, const char *path, VmdkPeekFunc *cb,
                   void *opaque, char **error)
{
    int flags = BDRV_O_PROTOCOL | (bs ? bs->open_flags & BDRV_O_INACTIVE : 0);
    VmdkChainPeek peek = {cb, opaque};
    const char *json = NULL;
    Error *err = NULL;
    QDict *options = strstart(path, "json:", &json)
                         ? vmdk_chain_file_of_json(json, &err)
                         : qdict_new();

    if (!options) {
        return vmdk_chain_pass_error(-EINVAL, err, error);
    }
    qdict_put_bool(options, BDRV_OPT_FORCE_SHARE, true);
    peek.blk = (qemu_in_coroutine() ? blk_co_new_open : blk_new_open)(
        json ? NULL : path, NULL, options, flags, &err);
    if (!peek.blk) {
        return vmdk_chain_pass_error(
            vmdk_chain_is_missing(path) ? -ENOENT : -EIO, err, error);
    }
    vmdk_host_run(blk_bs(peek.blk), vmdk_chain_peek_task, &peek);
    (qemu_in_coroutine() ? blk_co_unref : blk_unref)(peek.blk);
    return 0;
}
