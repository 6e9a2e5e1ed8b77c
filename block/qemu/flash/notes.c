/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The vault and the warnings, as notes of the files below a flash-cache node.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "../cluster/notes.h"
#include "below.h"

#define VAULT_NOTE "vault"
#define WARNING_NOTE "flash-cache"

static int pass_error(int ret, Error *err, char **error)
{
    if (ret < 0) {
        *error = strdup(error_get_pretty(err));
        error_free(err);
    }
    return ret;
}

/* NULL if the vault is in a file of its own. */
static BlockDriverState *GRAPH_RDLOCK vault_holder(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;
    BlockDriverState *file = flash_cache_main_file(bs);

    return !s->has_vault_file && vmfs_cluster_is_node(file) ? file : NULL;
}

static int coroutine_fn get_note(BlockDriverState *file, const char *name,
                                 GBytes **value, char **error)
{
    Error *err = NULL;
    int ret = vmfs_cluster_co_get_note(file, name, value, &err);

    return pass_error(ret, err, error);
}

static int coroutine_fn set_note(BlockDriverState *file, const char *name,
                                 const void *value, size_t length,
                                 const char *warning, char **error)
{
    Error *err = NULL;
    int ret =
        vmfs_cluster_co_set_note(file, name, value, length, warning, &err);

    return pass_error(ret, err, error);
}

static int vault_has_moved(char **error)
{
    *error = strdup("the disk is no longer on a volume");
    return -EINVAL;
}

int coroutine_fn GRAPH_RDLOCK flash_host_read_vault(BlockDriverState *bs,
                                                    void **bytes,
                                                    size_t *length,
                                                    char **error)
{
    GBytes *value = NULL;
    int ret = vault_holder(bs)
                  ? get_note(vault_holder(bs), VAULT_NOTE, &value, error)
                  : vault_has_moved(error);

    *bytes = value ? g_bytes_unref_to_data(value, length) : NULL;
    return ret;
}

int coroutine_fn GRAPH_RDLOCK
flash_host_write_vault(BlockDriverState *bs, const void *bytes, size_t length,
                       const char *warning, char **error)
{
    return vault_holder(bs) ? set_note(vault_holder(bs), VAULT_NOTE, bytes,
                                       length, warning, error)
                            : vault_has_moved(error);
}

/* The note's value is the warning again, so that it can be read back. */
int coroutine_fn GRAPH_RDLOCK
flash_host_warn_files(BlockDriverState *bs, const char *warning, char **error)
{
    g_autoptr(GPtrArray) nodes =
        flash_cache_nodes_below(bs, FLASH_CACHE_WRITES);
    int ret = 0;

    for (guint i = 0; i < nodes->len && ret == 0; i++) {
        BlockDriverState *file = nodes->pdata[i];
        g_autoptr(GBytes) old = NULL;

        if (file == vault_holder(bs) || !flash_cache_is_written_file(file)) {
            continue;
        }
        ret = get_note(file, WARNING_NOTE, &old, error);
        if (ret == 0 && !old != !warning) {
            ret = set_note(file, WARNING_NOTE, warning,
                           warning ? strlen(warning) : 0, warning, error);
        }
    }
    return ret;
}

static bool coroutine_fn has_dirty_vault(BDRVFlashCacheState *s)
{
    FlashLoss loss;
    char *error;

    if (flash_node_foresee_loss(s->node, &loss, &error) < 0) {
        free(error);
        return false;
    }
    return true;
}

int coroutine_fn flash_cache_co_check_files(BlockDriverState *bs, char **error)
{
    g_autoptr(GPtrArray) nodes = flash_cache_nodes_below(bs, FLASH_CACHE_READS);

    for (guint i = 0; i < nodes->len; i++) {
        BlockDriverState *file = nodes->pdata[i];
        g_autoptr(GBytes) warning = NULL;
        g_autoptr(GBytes) vault = NULL;
        int ret;

        if (!vmfs_cluster_is_node(file)) {
            continue;
        }
        ret = get_note(file, WARNING_NOTE, &warning, error)
                  ?: get_note(file, VAULT_NOTE, &vault, error);
        if (ret < 0) {
            return ret;
        }
        if ((warning && !(flash_cache_reaches(bs, FLASH_CACHE_WRITES, file) &&
                          has_dirty_vault(bs->opaque))) ||
            (vault && file != vault_holder(bs) &&
             flash_vault_is_dirty(g_bytes_get_data(vault, NULL),
                                  g_bytes_get_size(vault)))) {
            *error = g_strdup_printf(
                "%s is stale, and was cached as part of another disk or with "
                "another vault; see 'vmfsctl flash status'",
                file->filename);
            return -EBUSY;
        }
    }
    return 0;
}
