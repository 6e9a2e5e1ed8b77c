/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The nodes below a flash-cache node: what they are, and their notes. */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qobject/qdict.h"
#include "../cluster/driver.h"
#include "../cluster/notes.h"
#include "state.h"

#define VAULT_NOTE "vault"
#define WARNING_NOTE "flash-cache"

static void GRAPH_RDLOCK collect_below(BlockDriverState *bs, bool with_backing,
                                       GPtrArray *nodes)
{
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->children, next) {
        if ((with_backing || !(c->role & BDRV_CHILD_COW)) &&
            !g_ptr_array_find(nodes, c->bs, NULL)) {
            g_ptr_array_add(nodes, c->bs);
            collect_below(c->bs, with_backing, nodes);
        }
    }
}

static GPtrArray *GRAPH_RDLOCK nodes_below(BlockDriverState *bs,
                                           bool with_backing)
{
    GPtrArray *nodes = g_ptr_array_new();

    collect_below(bs, with_backing, nodes);
    return nodes;
}

static BlockDriverState *GRAPH_RDLOCK main_file(BlockDriverState *bs)
{
    while (bdrv_primary_bs(bs)) {
        bs = bdrv_primary_bs(bs);
    }
    return bs;
}

static bool has_driver(BlockDriverState *bs, const char *name)
{
    return bs->drv && !strcmp(bs->drv->format_name, name);
}

static BDRVVmfsClusterState *volume_file(BlockDriverState *bs)
{
    return vmfs_cluster_is_node(bs) ? bs->opaque : NULL;
}

static bool is_written_volume_file(BlockDriverState *bs)
{
    return volume_file(bs) && volume_file(bs)->access == VMFS_ACCESS_WRITE;
}

bool flash_cache_is_above(BlockDriverState *bs, BlockDriverState *below)
{
    g_autoptr(GPtrArray) nodes = nodes_below(bs, false);

    return g_ptr_array_find(nodes, below, NULL);
}

bool flash_cache_has_other_writers(BlockDriverState *bs)
{
    g_autoptr(GPtrArray) nodes = nodes_below(bs, false);

    for (guint i = 0; i < nodes->len; i++) {
        BlockDriverState *node = nodes->pdata[i];

        if (node->force_share ||
            (volume_file(node) &&
             volume_file(node)->access == VMFS_ACCESS_MULTI_WRITER)) {
            return true;
        }
    }
    return false;
}

/* The actions of a transaction that copy a disk. */
static const BlockOpType copying_ops[] = {
    BLOCK_OP_TYPE_BACKUP_SOURCE,
    BLOCK_OP_TYPE_EXTERNAL_SNAPSHOT,
    BLOCK_OP_TYPE_INTERNAL_SNAPSHOT,
};

void flash_cache_block_below(BDRVFlashCacheState *s)
{
    assert(!s->blocked);
    s->blocked = nodes_below(s->bs, false);
    error_setg(&s->blocker,
               "flash-cache node '%s' above it has not drained (in a "
               "transaction, actions below a cache must come first)",
               s->bs->node_name);
    for (guint i = 0; i < s->blocked->len; i++) {
        bdrv_ref(s->blocked->pdata[i]);
        for (size_t op = 0; op < ARRAY_SIZE(copying_ops); op++) {
            bdrv_op_block(s->blocked->pdata[i], copying_ops[op], s->blocker);
        }
    }
}

void flash_cache_unblock_below(BDRVFlashCacheState *s)
{
    g_autoptr(GPtrArray) nodes = g_steal_pointer(&s->blocked);

    for (guint i = 0; nodes && i < nodes->len; i++) {
        BlockDriverState *node = nodes->pdata[i];

        bdrv_op_unblock_all(node, s->blocker);
        /* Deleting a node polls, which a drain's callbacks must not. */
        if (node->refcnt > 1) {
            bdrv_unref(node);
        } else {
            bdrv_schedule_unref(node);
        }
    }
    g_clear_pointer(&s->blocker, error_free);
}

static bool is_probe(BdrvChild *c)
{
    return !c->perm && !c->klass->parent_is_bds;
}

bool flash_cache_is_probed(BlockDriverState *bs)
{
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->file->bs->parents, next_parent) {
        if (is_probe(c)) {
            return true;
        }
    }
    return false;
}

/* Whether a job, an export or a device reaches the disk without the cache. */
static bool GRAPH_RDLOCK is_shared_below(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;
    g_autoptr(GPtrArray) nodes = nodes_below(bs, false);
    BdrvChild *c;

    for (guint i = 0; i < nodes->len; i++) {
        BlockDriverState *node = nodes->pdata[i];

        QLIST_FOREACH (c, &node->parents, next_parent) {
            if (c->opaque != bs && !g_ptr_array_find(nodes, c->opaque, NULL) &&
                !(s->is_new && node == bs->file->bs && is_probe(c))) {
                return true;
            }
        }
    }
    return false;
}

/* Whether its driver's name and its file are enough to open @image again. */
static bool GRAPH_RDLOCK is_plain_image(BlockDriverState *image)
{
    BdrvChild *c;

    if (!image->file) {
        return true;
    }
    if (bdrv_skip_filters(image->file->bs) != main_file(image)) {
        return false;
    }
    if (has_driver(image, "raw")) {
        return !qdict_haskey(image->options, "offset") &&
               !qdict_haskey(image->options, "size");
    }
    QLIST_FOREACH (c, &image->children, next) {
        if (!strcmp(c->name, "data-file") || !strcmp(c->name, "device")) {
            return false;
        }
    }
    return !image->encrypted &&
           (has_driver(image, "qcow2") || has_driver(image, "vmdk") ||
            has_driver(image, "vmdk-chain"));
}

/* Returns whether they describe the whole chain. */
static bool GRAPH_RDLOCK list_layers(BlockDriverState *bs, GArray *layers)
{
    for (BlockDriverState *image = bdrv_skip_filters(bs->file->bs); image;
         image = bdrv_skip_filters(bdrv_cow_bs(image))) {
        BlockDriverState *file = main_file(image);
        FlashLayer layer = {
            .format = image == file ? "raw" : image->drv->format_name,
            .node = volume_file(file) ? volume_file(file)->node : NULL,
            .path = file->filename,
        };

        if (!layer.node && !has_driver(file, "file") &&
            !has_driver(file, "host_device")) {
            return false;
        }
        g_array_append_val(layers, layer);
        if (!is_plain_image(image)) {
            return false;
        }
    }
    return true;
}

/* A graph change may have put a shared disk in the place of a private one. */
static void GRAPH_RDLOCK yield_to_other_writers(BDRVFlashCacheState *s)
{
    bool has_others = flash_cache_has_other_writers(s->bs);
    char *error;

    if (has_others && !s->had_other_writers) {
        warn_report("flash-cache node '%s' is now uncached: others may write "
                    "its disk (multi-writer or force-share)",
                    s->bs->node_name);
        flash_cache_error(flash_node_set_policy(
                              s->node, FLASH_CACHE_POLICY_UNCACHED, -1, &error),
                          &error, &error_abort);
    }
    s->had_other_writers = has_others;
}

void flash_cache_survey(BDRVFlashCacheState *s)
{
    g_autoptr(GPtrArray) nodes = nodes_below(s->bs, true);
    g_autoptr(GArray) layers = g_array_new(false, false, sizeof(FlashLayer));
    g_autofree FlashFile *files = g_new0(FlashFile, nodes->len);
    FlashGround ground = {.files = files};

    ground.complete = list_layers(s->bs, layers);
    ground.layers = (FlashLayer *)layers->data;
    ground.layer_count = layers->len;
    for (guint i = 0; i < nodes->len; i++) {
        BlockDriverState *node = nodes->pdata[i];

        if (volume_file(node)) {
            files[ground.file_count++] = (FlashFile){
                volume_file(node)->node, is_written_volume_file(node)};
        }
    }
    flash_node_set_ground(s->node, &ground);
    yield_to_other_writers(s);
    flash_node_hold(s->node, FLASH_HOLD_SHARED_BELOW, is_shared_below(s->bs));
    flash_node_hold(s->node, FLASH_HOLD_READ_ONLY, bdrv_is_read_only(s->bs));
}

static int pass_error(int ret, Error *err, char **error)
{
    if (ret < 0) {
        *error = strdup(error_get_pretty(err));
        error_free(err);
    }
    return ret;
}

/* NULL if the vault is in a file of its own. */
static BlockDriverState *GRAPH_RDLOCK vault_holder(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;

    return !s->has_vault_file && volume_file(main_file(bs)) ? main_file(bs)
                                                            : NULL;
}

static int coroutine_fn get_note(BlockDriverState *file, const char *name,
                                 GBytes **value, char **error)
{
    Error *err = NULL;
    int ret = vmfs_cluster_co_get_note(file, name, value, &err);

    return pass_error(ret, err, error);
}

static int coroutine_fn set_note(BlockDriverState *file, const char *name,
                                 const void *value, size_t length,
                                 const char *warning, char **error)
{
    Error *err = NULL;
    int ret =
        vmfs_cluster_co_set_note(file, name, value, length, warning, &err);

    return pass_error(ret, err, error);
}

static int vault_has_moved(char **error)
{
    *error = strdup("the disk is no longer on a volume");
    return -EINVAL;
}

int coroutine_fn GRAPH_RDLOCK flash_host_read_vault(BlockDriverState *bs,
                                                    void **bytes,
                                                    size_t *length,
                                                    char **error)
{
    GBytes *value = NULL;
    int ret = vault_holder(bs)
                  ? get_note(vault_holder(bs), VAULT_NOTE, &value, error)
                  : vault_has_moved(error);

    *bytes = value ? g_bytes_unref_to_data(value, length) : NULL;
    return ret;
}

int coroutine_fn GRAPH_RDLOCK
flash_host_write_vault(BlockDriverState *bs, const void *bytes, size_t length,
                       const char *warning, char **error)
{
    return vault_holder(bs) ? set_note(vault_holder(bs), VAULT_NOTE, bytes,
                                       length, warning, error)
                            : vault_has_moved(error);
}

/* The note's value is the warning again, so that it can be read back. */
int coroutine_fn GRAPH_RDLOCK
flash_host_warn_files(BlockDriverState *bs, const char *warning, char **error)
{
    g_autoptr(GPtrArray) nodes = nodes_below(bs, false);
    int ret = 0;

    for (guint i = 0; i < nodes->len && ret == 0; i++) {
        BlockDriverState *file = nodes->pdata[i];
        g_autoptr(GBytes) old = NULL;

        if (file == vault_holder(bs) || !is_written_volume_file(file)) {
            continue;
        }
        ret = get_note(file, WARNING_NOTE, &old, error);
        if (ret == 0 && !old != !warning) {
            ret = set_note(file, WARNING_NOTE, warning,
                           warning ? strlen(warning) : 0, warning, error);
        }
    }
    return ret;
}

static bool coroutine_fn has_dirty_vault(BDRVFlashCacheState *s)
{
    FlashLoss loss;
    char *error;

    if (flash_node_foresee_loss(s->node, &loss, &error) < 0) {
        free(error);
        return false;
    }
    return true;
}

int coroutine_fn flash_cache_co_check_files(BlockDriverState *bs, char **error)
{
    g_autoptr(GPtrArray) nodes = nodes_below(bs, true);

    for (guint i = 0; i < nodes->len; i++) {
        BlockDriverState *file = nodes->pdata[i];
        g_autoptr(GBytes) warning = NULL;
        g_autoptr(GBytes) vault = NULL;
        int ret;

        if (!volume_file(file)) {
            continue;
        }
        ret = get_note(file, WARNING_NOTE, &warning, error)
                  ?: get_note(file, VAULT_NOTE, &vault, error);
        if (ret < 0) {
            return ret;
        }
        if ((warning && !(flash_cache_is_above(bs, file) &&
                          has_dirty_vault(bs->opaque))) ||
            (vault && file != vault_holder(bs) &&
             flash_vault_is_dirty(g_bytes_get_data(vault, NULL),
                                  g_bytes_get_size(vault)))) {
            *error = g_strdup_printf(
                "%s is stale, and was cached as part of another disk or with "
                "another vault; see 'vmfsctl flash status'",
                file->filename);
            return -EBUSY;
        }
    }
    return 0;
}
