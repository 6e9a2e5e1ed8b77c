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

void vmfs_cluster_path_changed(const char *lun, const char *portal,
                               const char *state, const char *problem)
{
    qapi_event_send_vmfs_cluster_path(
        lun, portal,
        qapi_enum_parse(&VmfsClusterPathState_lookup, state, -1, &error_abort),
        *problem ? problem : NULL);
}

VmfsClusterInfoList *qmp_query_vmfs_cluster(Error **errp)
{
    g_autoptr(GPtrArray) nodes = g_ptr_array_new();
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    VmfsClusterInfoList *list = NULL;
    BDRVVmfsClusterState *s;
    QObject *report;
    Visitor *v;
    char *json;

    QTAILQ_FOREACH (s, &vmfs_cluster_nodes, next) {
        g_ptr_array_add(nodes, s->node);
        g_ptr_array_add(names, s->bs->node_name);
    }
    json = vmfs_nodes_report((VmfsNode **)nodes->pdata,
                             (const char **)names->pdata, nodes->len);
    report = qobject_from_json(json, errp);
    free(json);
    if (!report) {
        return NULL;
    }
    v = qobject_input_visitor_new(report);
    visit_type_VmfsClusterInfoList(v, NULL, &list, errp);
    visit_free(v);
    qobject_unref(report);
    return list;
}
