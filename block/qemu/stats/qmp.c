/* SPDX-License-Identifier: GPL-2.0-or-later */
/* QMP commands of the scsi-stats filter. */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "block/dirty-bitmap.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-scsi-stats.h"
#include "qapi/qapi-events-scsi-stats.h"
#include "qapi/qapi-visit-scsi-stats.h"
#include "qapi/qobject-input-visitor.h"
#include "qapi/qobject-output-visitor.h"
#include "qobject/qdict.h"
#include "qobject/qjson.h"
#include "system/block-backend.h"
#include "filter.h"

static bool GRAPH_RDLOCK is_at_or_above(BlockDriverState *top,
                                        BlockDriverState *bs)
{
    BdrvChild *child;

    QLIST_FOREACH (child, &top->children, next) {
        if (is_at_or_above(child->bs, bs)) {
            return true;
        }
    }
    return top == bs;
}

static strList *devices_above(BlockDriverState *bs)
{
    strList *devices = NULL, **tail = &devices;

    GRAPH_RDLOCK_GUARD_MAINLOOP();

    for (BlockBackend *blk = blk_all_next(NULL); blk; blk = blk_all_next(blk)) {
        if (blk_get_attached_dev(blk) && blk_bs(blk) &&
            is_at_or_above(blk_bs(blk), bs)) {
            QAPI_LIST_APPEND(tail, blk_get_attached_dev_id(blk));
        }
    }
    return devices;
}

static ScsiStatsInfo *query_node(BlockDriverState *bs, Error **errp)
{
    g_autoptr(VmfsStats) empty =
        scsi_stats_peek(bs) ? NULL : scsi_stats_new(bs);
    g_autofree char *json = vmfs_stats_json(empty ?: scsi_stats_peek(bs));
    QObject *object = qobject_from_json(json, errp);
    ScsiStatsInfo *info = NULL;
    Visitor *v;

    if (!object) {
        return NULL;
    }
    v = qobject_input_visitor_new(object);
    if (visit_type_ScsiStatsInfo(v, NULL, &info, errp)) {
        info->devices = devices_above(bs);
    }
    visit_free(v);
    qobject_unref(object);
    return info;
}

ScsiStatsInfoList *qmp_query_scsi_stats(const char *node_name, Error **errp)
{
    g_autoptr(GPtrArray) nodes = scsi_stats_select(node_name, errp);
    g_autoptr(ScsiStatsInfoList) list = NULL;
    ScsiStatsInfoList **tail = &list;

    for (guint i = 0; nodes && i < nodes->len; i++) {
        ScsiStatsInfo *info = query_node(nodes->pdata[i], errp);

        if (!info) {
            return NULL;
        }
        QAPI_LIST_APPEND(tail, info);
    }
    return g_steal_pointer(&list);
}

static void control_node(BlockDriverState *bs, ScsiStatsAction action)
{
    VmfsStats *stats = scsi_stats_peek(bs);

    if (action == SCSI_STATS_ACTION_START) {
        vmfs_stats_start(scsi_stats_get(bs));
    } else if (stats && action == SCSI_STATS_ACTION_STOP) {
        vmfs_stats_stop(stats);
    } else if (stats && action == SCSI_STATS_ACTION_RESET) {
        vmfs_stats_reset(stats);
    } else if (stats && action == SCSI_STATS_ACTION_TRACE_STOP) {
        vmfs_stats_stop_trace(stats);
    }
}

void qmp_scsi_stats_control(ScsiStatsAction action, const char *node_name,
                            const char *file, bool has_buffer_size,
                            uint64_t buffer_size, bool has_reset, bool reset,
                            Error **errp)
{
    bool starts_trace = action == SCSI_STATS_ACTION_TRACE_START;
    g_autoptr(GPtrArray) nodes = NULL;

    if (starts_trace && (!node_name || !file)) {
        error_setg(errp, "trace-start needs 'node-name' and 'file'");
        return;
    }
    if (!starts_trace && (file || has_buffer_size || has_reset)) {
        error_setg(errp,
                   "Only trace-start takes 'file', 'buffer-size' and 'reset'");
        return;
    }

    nodes = scsi_stats_select(node_name, errp);
    for (guint i = 0; nodes && i < nodes->len; i++) {
        BlockDriverState *bs = nodes->pdata[i];
        g_autofree char *problem = NULL;

        if (starts_trace) {
            problem = vmfs_stats_start_trace(
                scsi_stats_get(bs), file, has_buffer_size ? &buffer_size : NULL,
                has_reset && reset);
        } else {
            control_node(bs, action);
        }
        if (problem) {
            error_setg(errp, "%s", problem);
            return;
        }
        qapi_event_send_scsi_stats_changed(bs->node_name, action);
    }
}

static bool is_called(BlockBackend *blk, const char *name)
{
    /* A virtio-blk device keeps its disk in a child object without an ID. */
    g_autofree char *inner =
        g_strdup_printf("%s%s/virtio-backend",
                        *name == '/' ? "" : "/machine/peripheral/", name);
    g_autofree char *id = blk_get_attached_dev_id(blk);

    return *name && (!strcmp(id, name) || !strcmp(id, inner) ||
                     !strcmp(blk_name(blk), name));
}

static BlockBackend *find_guest_disk(const char *device, Error **errp)
{
    BlockBackend *blk = blk_all_next(NULL);

    while (blk && !is_called(blk, device)) {
        blk = blk_all_next(blk);
    }
    if (!blk) {
        error_setg(errp, "There is no disk called '%s'; see query-block",
                   device);
    } else if (!blk_bs(blk)) {
        error_setg(errp, "Device '%s' has no medium", device);
        return NULL;
    }
    return blk;
}

static QDict *options_above(BlockDriverState *child,
                            ScsiStatsInsertOptions *arguments)
{
    QObject *object;
    Visitor *v = qobject_output_visitor_new(&object);
    QDict *options;

    visit_type_ScsiStatsInsertOptions(v, NULL, &arguments, &error_abort);
    visit_complete(v, &object);
    visit_free(v);

    options = qobject_to(QDict, object);
    qdict_del(options, "device");
    qdict_put_str(options, "driver", "scsi-stats");
    qdict_put_str(options, "file", child->node_name);
    return options;
}

void qmp_scsi_stats_insert(ScsiStatsInsertOptions *arguments, Error **errp)
{
    const int kept_flags = BDRV_O_RDWR | BDRV_O_ALLOW_RDWR |
                           BDRV_O_AUTO_RDONLY | BDRV_O_NOCACHE |
                           BDRV_O_NO_FLUSH | BDRV_O_INACTIVE;
    BlockBackend *blk = find_guest_disk(arguments->device, errp);
    BlockDriverState *filter;

    if (!blk) {
        return;
    }
    filter = bdrv_open(NULL, NULL, options_above(blk_bs(blk), arguments),
                       blk_bs(blk)->open_flags & kept_flags, errp);
    if (filter) {
        blk_replace_bs(blk, filter, errp);
        bdrv_unref(filter);
    }
}

static BdrvChild *GRAPH_RDLOCK job_at_or_above(BlockDriverState *bs)
{
    BdrvChild *parent, *job = NULL;

    QLIST_FOREACH (parent, &bs->parents, next_parent) {
        if (parent->klass->stay_at_node) {
            job = parent;
        } else if (parent->klass->parent_is_bds && !job) {
            job = job_at_or_above(parent->opaque);
        }
    }
    return job;
}

/* Jobs keep pointers to the node, and its bitmaps would miss later writes. */
static bool check_removable(BlockDriverState *bs, Error **errp)
{
    BdrvChild *job;

    GRAPH_RDLOCK_GUARD_MAINLOOP();

    job = job_at_or_above(bs);
    if (job) {
        g_autofree char *user = job->klass->get_parent_desc(job);

        error_setg(errp, "Node '%s' is in use by %s", bs->node_name, user);
        return false;
    }
    if (bdrv_dirty_bitmap_first(bs)) {
        error_setg(errp, "Node '%s' has dirty bitmaps; remove them first",
                   bs->node_name);
        return false;
    }
    return true;
}

void qmp_scsi_stats_remove(const char *node_name, Error **errp)
{
    g_autoptr(GPtrArray) nodes = scsi_stats_select(node_name, errp);
    BlockDriverState *bs = nodes ? nodes->pdata[0] : NULL;

    if (bs && check_removable(bs, errp)) {
        bdrv_ref(bs);
        bdrv_drop_filter(bs, errp);
        bdrv_unref(bs);
    }
}
