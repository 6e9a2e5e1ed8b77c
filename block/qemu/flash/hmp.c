/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The human monitor's commands for flash-cache nodes. */

#include "qemu/osdep.h"
#include "monitor/hmp.h"
#include "monitor/monitor.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-flash-cache.h"
#include "qemu/cutils.h"
#include "qobject/qdict.h"
#include "hmp.h"

static void print_traffic(Monitor *mon, FlashCacheInfo *info)
{
    FlashCacheCounters *c = info->counters;
    g_autofree char *size = size_to_str(info->size);
    g_autofree char *cached = size_to_str(info->cached_bytes);
    g_autofree char *dirty = size_to_str(info->dirty_bytes);

    monitor_printf(mon, "    cached:   %s of %s\n", cached, size);
    monitor_printf(mon,
                   "    reads:    %" PRIu64 " blocks hit, %" PRIu64
                   " missed, %" PRIu64 " from the old host%s\n",
                   c->read_hits, c->read_misses, c->remote_hits,
                   info->remote_reads ? ", which is still asked" : "");
    monitor_printf(mon,
                   "    dirty:    %s in %" PRIu64 " writes, %" PRIu64
                   " ms to destage\n",
                   dirty, info->dirty_writes, info->destage_ms);
    monitor_printf(mon,
                   "    throttle: %s; %" PRIu64 " of %" PRIu64
                   " writes delayed, %" PRIu64 " stalled\n",
                   info->throttled ? "on" : "off", c->delayed_writes,
                   c->logged_writes, c->stalled_writes);
}

void hmp_info_flash_cache(Monitor *mon, const QDict *qdict)
{
    g_autoptr(FlashCacheInfoList) list = qmp_query_flash_cache(NULL);

    for (FlashCacheInfoList *each = list; each; each = each->next) {
        FlashCacheInfo *info = each->value;

        monitor_printf(mon, "%s: %s, %s (asked for %s, peers %d)\n",
                       info->node_name,
                       FlashCachePolicy_str(info->effective_policy),
                       FlashCacheState_str(info->state),
                       FlashCachePolicy_str(info->policy), info->peers);
        if (info->reason) {
            monitor_printf(mon, "    reason:   %s\n", info->reason);
        }
        if (info->log) {
            monitor_printf(mon, "    log:      %s\n", info->log);
        }
        for (FlashCacheReplicaList *r = info->replicas; r; r = r->next) {
            monitor_printf(mon, "    peer:     %s at %s\n", r->value->host,
                           r->value->address);
        }
        print_traffic(mon, info);
    }
}

void hmp_flash_cache_set_policy(Monitor *mon, const QDict *qdict)
{
    int64_t peers = qdict_get_try_int(qdict, "peers", 0);
    Error *err = NULL;
    int policy = qapi_enum_parse(&FlashCachePolicy_lookup,
                                 qdict_get_str(qdict, "policy"), -1, &err);

    if (!err) {
        qmp_flash_cache_set_policy(qdict_get_str(qdict, "node"), policy,
                                   qdict_haskey(qdict, "peers"),
                                   MIN((uint64_t)peers, UINT8_MAX), &err);
    }
    hmp_handle_error(mon, err);
}

void hmp_flash_cache_accept_loss(Monitor *mon, const QDict *qdict)
{
    Error *err = NULL;
    g_autoptr(FlashCacheLoss) loss =
        qmp_flash_cache_accept_loss(qdict_get_str(qdict, "node"), &err);

    if (!hmp_handle_error(mon, err)) {
        monitor_printf(mon, "%" PRIu64 " bytes lost (at most %" PRIu64 ")\n",
                       loss->bytes, loss->most_bytes);
    }
}
