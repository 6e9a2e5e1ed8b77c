/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * QEMU opens the disks of its command line one after another. After a host has
 * died, a VM with disks on several volumes would wait for a takeover on each in
 * turn. So an open that meets a holder has all those volumes watched at once.
 */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qemu/main-loop.h"
#include "qemu/option.h"
#include "qobject/qdict.h"
#include "qobject/qjson.h"
#include "qobject/qstring.h"
#include "driver.h"

static char **vmfs_cluster_arguments;

/* The C library gives a constructor the arguments of main(). */
static void __attribute__((constructor))
vmfs_cluster_keep_arguments(int argc, char **argv)
{
    vmfs_cluster_arguments = argv;
}

/* The flat options of one -blockdev or -drive, or NULL. */
static QDict *vmfs_cluster_parse_argument(const char *text)
{
    static QemuOptsList anything = {
        .name = "vmfs-cluster-lookahead",
        .implied_opt_name = "driver",
        .head = QTAILQ_HEAD_INITIALIZER(anything.head),
        .desc = {{/* any option */}},
    };
    QemuOpts *opts;
    QDict *options;

    if (text[0] == '{') {
        options = qobject_to(QDict, qobject_from_json(text, NULL));
        if (options) {
            qdict_flatten(options);
        }
        return options;
    }
    opts = qemu_opts_parse(&anything, text, true, NULL);
    options = opts ? qemu_opts_to_qdict(opts, NULL) : NULL;
    qemu_opts_del(opts);
    return options;
}

/* @url is NULL if the options under @prefix have the LUN and the path. */
static void vmfs_cluster_watch_node(QDict *all, const char *prefix,
                                    const char *url, GPtrArray *volumes)
{
    g_autoptr(QDict) copy = qdict_clone_shallow(all);
    g_autoptr(QDict) options = NULL;
    g_autoptr(VmfsClusterOptions) opts = NULL;
    VmfsNodeOptions node_options;

    qdict_extract_subqdict(copy, &options, prefix);
    if (url) {
        vmfs_cluster_parse_filename(url, options, NULL);
    }
    opts = vmfs_cluster_pick_options(options, NULL);
    if (opts) {
        node_options = vmfs_cluster_node_options(opts);
        g_ptr_array_add(volumes, vmfs_volume_watch(&node_options));
        g_free((void *)node_options.portals);
    }
}

static void vmfs_cluster_watch_argument(const char *text, GPtrArray *volumes)
{
    g_autoptr(QDict) options = vmfs_cluster_parse_argument(text);

    /* Such a node takes no lock, and must not join. */
    if (!options || strstr(text, "force-share")) {
        return;
    }
    for (const QDictEntry *e = qdict_first(options); e;
         e = qdict_next(options, e)) {
        const char *value = qdict_get_try_str(options, e->key) ?: "";
        const char *dot = strrchr(e->key, '.');
        const char *name = dot ? dot + 1 : e->key;
        g_autofree char *prefix = g_strndup(e->key, name - e->key);

        if (!strcmp(name, "driver") && !strcmp(value, "vmfs-cluster")) {
            vmfs_cluster_watch_node(options, prefix, NULL, volumes);
        } else if (!strcmp(e->key, "file") &&
                   g_str_has_prefix(value, "vmfs:")) {
            vmfs_cluster_watch_node(options, "file.", value, volumes);
        }
    }
}

static void vmfs_cluster_stop_watching(void *volumes)
{
    g_ptr_array_unref(volumes);
}

void vmfs_cluster_look_ahead(void)
{
    static const char *const flags[] = {"-blockdev", "--blockdev", "-drive",
                                        "--drive", NULL};
    char **argv = g_steal_pointer(&vmfs_cluster_arguments);
    GPtrArray *volumes;

    if (!argv) {
        return;
    }
    volumes = g_ptr_array_new_with_free_func((GDestroyNotify)vmfs_volume_free);
    for (; *argv; argv++) {
        if (argv[1] && g_strv_contains(flags, *argv)) {
            vmfs_cluster_watch_argument(*++argv, volumes);
        } else if (g_str_has_prefix(*argv, "--blockdev=")) {
            vmfs_cluster_watch_argument(strchr(*argv, '=') + 1, volumes);
        }
    }
    /* That context first runs once the whole command line has been opened. */
    aio_bh_schedule_oneshot(iohandler_get_aio_context(),
                            vmfs_cluster_stop_watching, volumes);
}
