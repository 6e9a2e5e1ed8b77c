/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The flash cache's part in a VM.  It drains while memory is copied, and holds
 * the switch-over back until it has.  It adds nothing to the migration stream,
 * so the destination need not have a cache.
 */

#include "qemu/osdep.h"
#include "migration/misc.h"
#include "migration/register.h"
#include "qemu/units.h"
#include "system/runstate.h"
#include "state.h"

static bool migrating;

static int flash_cache_migration_event(NotifierWithReturn *notifier,
                                       MigrationEvent *event, Error **errp)
{
    BDRVFlashCacheState *s;

    qatomic_set(&migrating, event->type == MIG_EVENT_PRECOPY_SETUP);
    QTAILQ_FOREACH (s, &flash_cache_nodes, next) {
        flash_node_hold(s->node, FLASH_HOLD_MIGRATION, migrating);
    }
    return 0;
}

/* On the migration thread. */
static void flash_cache_pending(void *opaque, uint64_t *must_precopy,
                                uint64_t *can_postcopy)
{
    BDRVFlashCacheState *s;
    bool draining = false;

    g_mutex_lock(&flash_cache_nodes_lock);
    QTAILQ_FOREACH (s, &flash_cache_nodes, next) {
        draining |= qatomic_read(&migrating) && flash_node_is_draining(s->node);
    }
    g_mutex_unlock(&flash_cache_nodes_lock);
    if (draining) {
        /* More than any downtime allows.  With no memory left, it would spin.
         */
        *must_precopy += PiB;
        g_usleep(1000);
    }
}

void flash_cache_join_vm(BDRVFlashCacheState *s)
{
    static const SaveVMHandlers handlers = {
        .state_pending_estimate = flash_cache_pending,
        .state_pending_exact = flash_cache_pending,
    };
    static NotifierWithReturn notifier;

    if (!notifier.notify) {
        migration_add_notifier(&notifier, flash_cache_migration_event);
        register_savevm_live("flash-cache", 0, 1, &handlers, NULL);
    }
    flash_node_hold(s->node, FLASH_HOLD_MIGRATION, migrating);
}

void flash_cache_stop_vm(void)
{
    qemu_system_vmstop_request_prepare();
    qemu_system_vmstop_request(RUN_STATE_IO_ERROR);
}
