/* SPDX-License-Identifier: GPL-2.0-or-later */
/* QMP for vmfs-cluster nodes, and what else the core needs of the process. */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "crypto/secret_common.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-vmfs-cluster.h"
#include "qapi/qapi-events-vmfs-cluster.h"
#include "qapi/qapi-visit-vmfs-cluster.h"
#include "qapi/qobject-input-visitor.h"
#include "qemu/error-report.h"
#include "qobject/qjson.h"
#include "qobject/qobject.h"
#include "driver.h"
#include "notes.h"

/* The VM's name. Only the emulator has it. */
extern const char *qemu_name __attribute__((weak));

const char *vmfs_cluster_default_member_name(void)
{
    return &qemu_name && qemu_name ? qemu_name : program_invocation_short_name;
}

int vmfs_cluster_find_secret(const char *id, char **password, char **error)
{
    Error *err = NULL;
    g_autofree char *secret = qcrypto_secret_lookup_as_utf8(id, &err);

    if (!secret) {
        *error = strdup(error_get_pretty(err));
        error_free(err);
        return -EINVAL;
    }
    *password = strdup(secret);
    return 0;
}

void vmfs_cluster_lease_changed(const char *lun, const char *state,
                                const char *reason)
{
    warn_report("the lease on %s is %s%s%s", lun, state, *reason ? ": " : "",
                reason);
    qapi_event_send_vmfs_cluster_lease(
        lun,
        qapi_enum_parse(&VmfsClusterLeaseState_lookup, state, -1, &error_abort),
        *reason ? reason : NULL);
}

void vmfs_cluster_space_changed(const char *lun, bool low, uint64_t free_bytes,
                                uint64_t total_bytes)
{
    qapi_event_send_vmfs_cluster_space(lun, low, free_bytes, total_bytes);
}

void vmfs_cluster_path_changed(const char *lun, const char *portal,
                               const char *state, const char *problem)
{
    qapi_event_send_vmfs_cluster_path(
        lun, portal,
        qapi_enum_parse(&VmfsClusterPathState_lookup, state, -1, &error_abort),
        *problem ? problem : NULL);
}

/* The core's reports fit the schema. This frees @json. */
static Visitor *vmfs_cluster_visit_report(char *json)
{
    QObject *report = qobject_from_json(json, &error_abort);
    Visitor *v = qobject_input_visitor_new(report);

    qobject_unref(report);
    free(json);
    return v;
}

BlockDriverState *vmfs_cluster_find(const char *name, Error **errp)
{
    BlockDriverState *bs = bdrv_lookup_bs(name, name, errp);

    while (bs && !vmfs_cluster_is_node(bs)) {
        bs = bdrv_primary_bs(bs);
        if (!bs) {
            error_setg(errp, "'%s' is not on a vmfs-cluster volume", name);
        }
    }
    return bs;
}

/* It does not keep the node, which QEMU may close while the command waits. */
static VmfsVolume *coroutine_fn vmfs_cluster_co_volume(const char *name,
                                                       Error **errp)
{
    BlockDriverState *bs;

    GRAPH_RDLOCK_GUARD();
    bs = vmfs_cluster_find(name, errp);
    return bs ? vmfs_node_volume(vmfs_cluster_node(bs)) : NULL;
}

void coroutine_fn qmp_vmfs_cluster_remove(const char *node_name,
                                          const char *path, Error **errp)
{
    VmfsVolume *volume = vmfs_cluster_co_volume(node_name, errp);
    char *error;

    if (volume) {
        vmfs_cluster_error(vmfs_volume_remove(volume, path, &error), &error,
                           errp);
    }
}

void coroutine_fn qmp_vmfs_cluster_grow(const char *node_name, const char *add,
                                        bool has_force, bool force,
                                        Error **errp)
{
    VmfsVolume *volume = vmfs_cluster_co_volume(node_name, errp);
    char *error;

    if (volume) {
        vmfs_cluster_error(vmfs_volume_grow(volume, add, force, &error), &error,
                           errp);
    }
}

void coroutine_fn qmp_vmfs_cluster_set_login(VmfsClusterLoginChange *change,
                                             Error **errp)
{
    g_autofree const char **portals = NULL;
    VmfsVolume *volume;
    VmfsNodeOptions changes;
    char *error;

    if (!vmfs_cluster_check_timeout(change->has_io_timeout_ms,
                                    change->io_timeout_ms, errp)) {
        return;
    }
    volume = vmfs_cluster_co_volume(change->node_name, errp);
    if (!volume) {
        return;
    }
    if (change->has_portals) {
        portals = vmfs_cluster_portal_list(change->portals);
    }
    changes = (VmfsNodeOptions){
        .portals = portals,
        .user = change->user,
        .password_secret = change->password_secret,
        .target_user = change->target_user,
        .target_password_secret = change->target_password_secret,
        .io_timeout_ms = change->io_timeout_ms,
    };
    vmfs_cluster_error(vmfs_volume_set_login(volume, &changes, &error), &error,
                       errp);
}

VmfsClusterUsage *coroutine_fn
qmp_query_vmfs_cluster_usage(const char *node_name, Error **errp)
{
    VmfsVolume *volume = vmfs_cluster_co_volume(node_name, errp);
    VmfsClusterUsage *usage = NULL;
    char *json, *error;
    Visitor *v;

    if (!volume || vmfs_cluster_error(vmfs_volume_usage(volume, &json, &error),
                                      &error, errp) < 0) {
        return NULL;
    }
    v = vmfs_cluster_visit_report(json);
    visit_type_VmfsClusterUsage(v, NULL, &usage, errp);
    visit_free(v);
    return usage;
}

VmfsClusterInfoList *qmp_query_vmfs_cluster(Error **errp)
{
    g_autoptr(GPtrArray) nodes = g_ptr_array_new();
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    VmfsClusterInfoList *list = NULL;
    BDRVVmfsClusterState *s;
    Visitor *v;

    QTAILQ_FOREACH (s, &vmfs_cluster_nodes, next) {
        g_ptr_array_add(nodes, s->node);
        g_ptr_array_add(names, s->bs->node_name);
    }
    v = vmfs_cluster_visit_report(vmfs_nodes_report(
        (VmfsNode **)nodes->pdata, (const char **)names->pdata, nodes->len));
    visit_type_VmfsClusterInfoList(v, NULL, &list, errp);
    visit_free(v);
    return list;
}
