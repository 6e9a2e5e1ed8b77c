/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The options of a vmfs-cluster node, and those that can change later. */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qapi/qapi-visit-vmfs-cluster-options.h"
#include "qemu/units.h"
#include "qobject/qdict.h"
#include "driver.h"

/* QEMU wants each entry of a list by its own name. */
const char *const vmfs_cluster_mutable_opts[] = {
    "lun",
    "user",
    "password-secret",
    "target-user",
    "target-password-secret",
    "header-digest",
    "io-timeout-ms",
    "portals.0",
    "portals.1",
    "portals.2",
    "portals.3",
    "portals.4",
    "portals.5",
    "portals.6",
    "portals.7",
    "portals.8",
    "portals.9",
    "portals.10",
    "portals.11",
    "portals.12",
    "portals.13",
    "portals.14",
    "portals.15",
    NULL,
};

static const char *const vmfs_cluster_fixed_opts[] = {
    "path",       "initiator-name",    "multi-writer",       "member-name",
    "unmap-rate", "low-space-percent", "mapping-cache-size", NULL,
};

void vmfs_cluster_parse_filename(const char *filename, QDict *options,
                                 Error **errp)
{
    char *lun, *path, *error;

    if (qdict_haskey(options, "lun") || qdict_haskey(options, "path")) {
        error_setg(errp, "give either a vmfs: URL, or lun and path");
        return;
    }
    if (vmfs_cluster_error(vmfs_split_url(filename, &lun, &path, &error),
                           &error, errp) < 0) {
        return;
    }
    qdict_put_str(options, "lun", lun);
    qdict_put_str(options, "path", path);
    free(lun);
    free(path);
}

const char **vmfs_cluster_portal_list(strList *list)
{
    const char **portals = g_new0(const char *, QAPI_LIST_LENGTH(list) + 1);

    for (size_t count = 0; list; list = list->next) {
        portals[count++] = list->value;
    }
    return portals;
}

VmfsNodeOptions vmfs_cluster_locate(VmfsClusterLocation *location)
{
    return (VmfsNodeOptions){
        .lun = location->lun,
        .path = location->path,
        .portals = vmfs_cluster_portal_list(location->portals),
        .initiator_name = location->initiator_name,
        .user = location->user,
        .password_secret = location->password_secret,
        .target_user = location->target_user,
        .target_password_secret = location->target_password_secret,
        .header_digest = location->has_header_digest
                             ? VmfsClusterDigest_str(location->header_digest)
                             : NULL,
        .unmap_rate = 256 * MiB,
        .low_space_percent = 10,
    };
}

VmfsNodeOptions vmfs_cluster_node_options(VmfsClusterOptions *opts)
{
    VmfsNodeOptions options =
        vmfs_cluster_locate(qapi_VmfsClusterOptions_base(opts));

    options.member_name = opts->member_name;
    options.io_timeout_ms = opts->io_timeout_ms;
    if (opts->has_mapping_cache_size) {
        options.mapping_cache_size = MAX(opts->mapping_cache_size, 1);
    }
    if (opts->has_unmap_rate) {
        options.unmap_rate = opts->unmap_rate;
    }
    if (opts->has_low_space_percent) {
        options.low_space_percent = opts->low_space_percent;
    }
    return options;
}

bool vmfs_cluster_check_timeout(bool is_given, uint32_t ms, Error **errp)
{
    if (is_given && ms < 100) {
        error_setg(errp, "io-timeout-ms must be at least 100");
        return false;
    }
    return true;
}

VmfsClusterOptions *vmfs_cluster_take_options(QDict *options, Error **errp)
{
    Visitor *v = qobject_input_visitor_new_flat_confused(options, errp);
    g_autoptr(VmfsClusterOptions) opts = NULL;

    if (!v) {
        return NULL;
    }
    visit_type_VmfsClusterOptions(v, NULL, &opts, errp);
    visit_free(v);
    while (opts && qdict_size(options)) {
        qdict_del(options, qdict_first(options)->key);
    }
    if (!opts || !vmfs_cluster_check_timeout(opts->has_io_timeout_ms,
                                             opts->io_timeout_ms, errp)) {
        return NULL;
    }
    if (opts->unmap_rate && opts->unmap_rate < MiB) {
        error_setg(errp, "unmap-rate must be 0, or at least 1M");
        return NULL;
    }
    if (opts->low_space_percent > 100) {
        error_setg(errp, "low-space-percent must be at most 100");
        return NULL;
    }
    return g_steal_pointer(&opts);
}

VmfsClusterOptions *vmfs_cluster_pick_options(QDict *options, Error **errp)
{
    g_autoptr(QDict) own = qdict_new();

    for (const QDictEntry *e = qdict_first(options); e;
         e = qdict_next(options, e)) {
        if (g_strv_contains(vmfs_cluster_mutable_opts, e->key) ||
            g_strv_contains(vmfs_cluster_fixed_opts, e->key) ||
            g_str_has_prefix(e->key, "portals.")) {
            qdict_put_obj(own, e->key, qobject_ref(e->value));
        }
    }
    return vmfs_cluster_take_options(own, errp);
}

int vmfs_cluster_apply_options(BlockDriverState *bs, QDict *options,
                               Error **errp)
{
    g_autoptr(VmfsClusterOptions) opts =
        vmfs_cluster_pick_options(options, errp);
    VmfsNodeOptions node_options;
    char *error;
    int ret;

    if (!opts) {
        return -EINVAL;
    }
    node_options = vmfs_cluster_node_options(opts);
    ret = vmfs_node_reopen(vmfs_cluster_node(bs), &node_options, &error);
    g_free((void *)node_options.portals);
    return vmfs_cluster_error(ret, &error, errp);
}
