/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The human monitor's twins of the scsi-stats commands. */

#include "qemu/osdep.h"
#include "monitor/hmp.h"
#include "monitor/monitor.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-scsi-stats.h"
#include "qobject/qdict.h"
#include "filter.h"
#include "hmp.h"

void hmp_info_scsi_stats(Monitor *mon, const QDict *qdict)
{
    const char *node = qdict_get_try_str(qdict, "node");
    const char *group = qdict_get_try_str(qdict, "histograms") ?: "all";
    Error *err = NULL;
    g_autoptr(GPtrArray) nodes =
        scsi_stats_select(g_strcmp0(node, "*") ? node : NULL, &err);

    if (nodes && !nodes->len) {
        monitor_puts(mon, "No scsi-stats nodes; scsi_stats_insert adds one\n");
    }
    for (guint i = 0; nodes && i < nodes->len; i++) {
        BlockDriverState *bs = nodes->pdata[i];
        g_autoptr(VmfsStats) empty =
            scsi_stats_peek(bs) ? NULL : scsi_stats_new(bs);
        g_autofree char *bars =
            vmfs_stats_bars(empty ?: scsi_stats_peek(bs), group);

        if (!bars) {
            error_setg(&err, "There are no histograms called '%s'", group);
            break;
        }
        monitor_printf(mon, "%s%s", i ? "\n" : "", bars);
    }
    hmp_handle_error(mon, err);
}

void hmp_scsi_stats_control(Monitor *mon, const QDict *qdict)
{
    bool reset = qdict_get_try_bool(qdict, "reset", false);
    Error *err = NULL;
    int action = qapi_enum_parse(&ScsiStatsAction_lookup,
                                 qdict_get_str(qdict, "action"), -1, &err);

    if (action >= 0) {
        qmp_scsi_stats_control(action, qdict_get_try_str(qdict, "node"),
                               qdict_get_try_str(qdict, "file"), false, 0,
                               reset, reset, &err);
    }
    hmp_handle_error(mon, err);
}

void hmp_scsi_stats_insert(Monitor *mon, const QDict *qdict)
{
    ScsiStatsInsertOptions options = {
        .device = (char *)qdict_get_str(qdict, "device"),
        .node_name = (char *)qdict_get_str(qdict, "node"),
    };
    Error *err = NULL;

    qmp_scsi_stats_insert(&options, &err);
    hmp_handle_error(mon, err);
}

void hmp_scsi_stats_remove(Monitor *mon, const QDict *qdict)
{
    Error *err = NULL;

    qmp_scsi_stats_remove(qdict_get_str(qdict, "node"), &err);
    hmp_handle_error(mon, err);
}
