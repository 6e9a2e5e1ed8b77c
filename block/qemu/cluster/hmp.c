/* SPDX-License-Identifier: GPL-2.0-or-later */
/* "info vmfs-cluster" */

#include "qemu/osdep.h"
#include "monitor/hmp.h"
#include "monitor/monitor.h"
#include "qapi/qapi-commands-vmfs-cluster.h"
#include "qemu/cutils.h"
#include "../hmp.h"

static void print_volume(Monitor *mon, VmfsClusterVolumeInfo *volume)
{
    g_autofree char *total = size_to_str(volume->total_bytes);
    g_autofree char *left = size_to_str(volume->free_bytes);

    monitor_printf(mon, "    volume:   %s \"%s\", locking %s, fencing %s\n",
                   volume->uuid, volume->label, volume->locking,
                   volume->fencing);
    monitor_printf(mon, "    space:    %s free of %s\n",
                   volume->has_free_bytes ? left : "unknown", total);
}

static void print_lease(Monitor *mon, VmfsClusterLeaseInfo *lease)
{
    monitor_printf(mon,
                   "    lease:    %s, slot %" PRIu32 ", %" PRIu64
                   " ms left, %" PRIu64 " renewals, %" PRIu64 " lapses\n",
                   VmfsClusterLeaseState_str(lease->state), lease->slot,
                   lease->remaining_ms, lease->renewals, lease->lapses);
    if (lease->reason) {
        monitor_printf(mon, "              %s\n", lease->reason);
    }
}

static void print_counters(Monitor *mon, VmfsClusterCounters *c)
{
    monitor_printf(mon,
                   "    requests: %" PRIu64 " reads, %" PRIu64
                   " writes (%" PRIu64 " first), %" PRIu64 " flushes\n",
                   c->reads, c->writes, c->first_writes, c->flushes);
    monitor_printf(mon,
                   "    metadata: %" PRIu64 " transactions, %" PRIu64
                   " conflicts, %" PRIu64 " takeovers, %" PRIu64
                   " mapping misses, %" PRIu64 " bytes cached\n",
                   c->transactions, c->lock_conflicts, c->takeovers,
                   c->mapping_misses, c->mapping_cache_bytes);
}

static void print_node(Monitor *mon, VmfsClusterInfo *info)
{
    g_autofree char *size = size_to_str(info->size);

    monitor_printf(mon, "%s: %s on %s\n", info->node_name, info->path,
                   info->lun);
    monitor_printf(mon, "    file:     %s, %s, lock %s\n", size,
                   info->provision ?: "VMware's, read-only",
                   VmfsClusterLock_str(info->lock));
    if (info->volume) {
        print_volume(mon, info->volume);
    }
    if (info->lease) {
        print_lease(mon, info->lease);
    }
    for (VmfsClusterPathInfoList *p = info->paths; p; p = p->next) {
        monitor_printf(mon, "    path:     %s %s%s%s\n", p->value->portal,
                       VmfsClusterPathState_str(p->value->state),
                       p->value->problem ? ": " : "", p->value->problem ?: "");
    }
    for (VmfsClusterRetryInfoList *r = info->retries; r; r = r->next) {
        if (r->value->retries) {
            monitor_printf(
                mon, "    retries:  %" PRIu64 " %s, average %" PRIu64 " us\n",
                r->value->retries, r->value->q_class, r->value->average_us);
        }
    }
    if (info->counters) {
        print_counters(mon, info->counters);
    }
}

void hmp_info_vmfs_cluster(Monitor *mon, const QDict *qdict)
{
    Error *err = NULL;
    g_autoptr(VmfsClusterInfoList) list = qmp_query_vmfs_cluster(&err);

    if (hmp_handle_error(mon, err)) {
        return;
    }
    if (!list) {
        monitor_printf(mon, "No vmfs-cluster nodes\n");
    }
    for (VmfsClusterInfoList *entry = list; entry; entry = entry->next) {
        print_node(mon, entry->value);
    }
}
