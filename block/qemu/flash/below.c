/* SPDX-License-Identifier: GPL-2.0-or-later */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "qobject/qdict.h"
#include "../cluster/notes.h"
#include "below.h"

static void GRAPH_RDLOCK collect_below(BlockDriverState *bs,
                                       FlashCacheReach reach, GPtrArray *nodes)
{
    BdrvChild *c;

    QLIST_FOREACH (c, &bs->children, next) {
        if ((reach == FLASH_CACHE_READS || !(c->role & BDRV_CHILD_COW)) &&
            !g_ptr_array_find(nodes, c->bs, NULL)) {
            g_ptr_array_add(nodes, c->bs);
            collect_below(c->bs, reach, nodes);
        }
    }
}

GPtrArray *flash_cache_nodes_below(BlockDriverState *bs, FlashCacheReach reach)
{
    GPtrArray *nodes = g_ptr_array_new();

    collect_below(bs, reach, nodes);
    return nodes;
}

bool flash_cache_reaches(BlockDriverState *bs, FlashCacheReach reach,
                         BlockDriverState *below)
{
    g_autoptr(GPtrArray) nodes = flash_cache_nodes_below(bs, reach);

    return g_ptr_array_find(nodes, below, NULL);
}

BlockDriverState *flash_cache_main_file(BlockDriverState *bs)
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

bool flash_cache_is_written_file(BlockDriverState *bs)
{
    return volume_file(bs) && volume_file(bs)->access == VMFS_ACCESS_WRITE;
}

bool flash_cache_has_other_writers(BlockDriverState *bs)
{
    g_autoptr(GPtrArray) nodes =
        flash_cache_nodes_below(bs, FLASH_CACHE_WRITES);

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
    g_autoptr(GPtrArray) nodes =
        flash_cache_nodes_below(bs, FLASH_CACHE_WRITES);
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
    if (bdrv_skip_filters(image->file->bs) != flash_cache_main_file(image)) {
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
        BlockDriverState *file = flash_cache_main_file(image);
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

static bool GRAPH_RDLOCK writes_off_volume(BlockDriverState *bs)
{
    g_autoptr(GPtrArray) nodes =
        flash_cache_nodes_below(bs, FLASH_CACHE_WRITES);

    for (guint i = 0; i < nodes->len; i++) {
        BlockDriverState *node = nodes->pdata[i];

        if (QLIST_EMPTY(&node->children) && !volume_file(node)) {
            return true;
        }
    }
    return false;
}

void flash_cache_survey(BDRVFlashCacheState *s)
{
    g_autoptr(GPtrArray) nodes =
        flash_cache_nodes_below(s->bs, FLASH_CACHE_READS);
    g_autoptr(GArray) layers = g_array_new(false, false, sizeof(FlashLayer));
    g_autofree FlashFile *files = g_new0(FlashFile, nodes->len);
    FlashGround ground = {.files = files};

    ground.complete = list_layers(s->bs, layers);
    ground.offset = flash_cache_disk_offset(s->bs);
    ground.writes_off_volume = writes_off_volume(s->bs);
    ground.layers = (FlashLayer *)layers->data;
    ground.layer_count = layers->len;
    for (guint i = 0; i < nodes->len; i++) {
        BlockDriverState *node = nodes->pdata[i];

        if (volume_file(node)) {
            files[ground.file_count++] = (FlashFile){
                volume_file(node)->node, flash_cache_is_written_file(node)};
        }
    }
    flash_node_set_ground(s->node, &ground);
    flash_node_hold(s->node, FLASH_HOLD_OTHER_WRITERS,
                    flash_cache_has_other_writers(s->bs));
    flash_node_hold(s->node, FLASH_HOLD_SHARED_BELOW, is_shared_below(s->bs));
    flash_node_hold(s->node, FLASH_HOLD_READ_ONLY, bdrv_is_read_only(s->bs));
}
