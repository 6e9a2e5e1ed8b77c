/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Opening and closing a flash-cache node. */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qapi/qapi-visit-flash-cache-options.h"
#include "qemu/error-report.h"
#include "qemu/timer.h"
#include "qobject/qdict.h"
#include "below.h"

#define DEFAULT_REPLAY_TIMEOUT_MS 60000

static FlashCacheOptions *flash_cache_take_options(QDict *options, Error **errp)
{
    Visitor *v = qobject_input_visitor_new_flat_confused(options, errp);
    FlashCacheOptions *o = NULL;

    if (!v) {
        return NULL;
    }
    visit_type_FlashCacheOptions(v, NULL, &o, errp);
    visit_free(v);
    if (!o) {
        return NULL;
    }
    while (qdict_size(options)) {
        qdict_del(options, qdict_first(options)->key);
    }
    return o;
}

/* To the core, these would mean the default. */
static const char *flash_cache_void_option(FlashCacheOptions *o)
{
    const struct {
        const char *name;
        bool is_void;
    } options[] = {
        {"dir", !*o->dir},
        {"vault", o->vault && !*o->vault},
        {"size", o->has_size && !o->size},
        {"max-dirty", o->has_max_dirty && !o->max_dirty},
        {"max-dirty-writes", o->has_max_dirty_writes && !o->max_dirty_writes},
        {"max-destage-ms", o->has_max_destage_ms && !o->max_destage_ms},
        {"destage-batch", o->has_destage_batch && !o->destage_batch},
        {"io-timeout-ms", o->has_io_timeout_ms && !o->io_timeout_ms},
        {"peer-timeout-ms", o->has_peer_timeout_ms && !o->peer_timeout_ms},
        {"flash-timeout-ms", o->has_flash_timeout_ms && !o->flash_timeout_ms},
        {"dir-size", o->has_dir_size && !o->dir_size},
    };

    for (size_t i = 0; i < ARRAY_SIZE(options); i++) {
        if (options[i].is_void) {
            return options[i].name;
        }
    }
    return NULL;
}

static int flash_cache_make_node(BDRVFlashCacheState *s, FlashCacheOptions *o,
                                 FlashNode **node, Error **errp)
{
    g_autofree FlashCandidate *candidates =
        g_new0(FlashCandidate, QAPI_LIST_LENGTH(o->candidates));
    FlashOptions options = {
        .dir = o->dir,
        .vault = o->vault,
        .config = o->config,
        .host_name = o->host_name,
        .domain = o->domain,
        .address = o->address,
        .tls_key = o->tls_key,
        .tls_certs = o->tls_certs,
        .candidates = candidates,
        .policy = o->policy,
        .placement = o->placement,
        .peers = o->peers,
        .size = o->size,
        .max_dirty = o->max_dirty,
        .dir_size = o->dir_size,
        .max_dirty_writes = o->max_dirty_writes,
        .max_destage_ms = o->max_destage_ms,
        .destage_batch = o->destage_batch,
        .io_timeout_ms = o->io_timeout_ms,
        .peer_timeout_ms = o->peer_timeout_ms,
        .flash_timeout_ms = o->flash_timeout_ms,
        .remote_reads = !o->has_remote_reads || o->remote_reads,
    };
    char *error;

    if (flash_cache_void_option(o)) {
        error_setg(errp, "%s must not be 0 or empty",
                   flash_cache_void_option(o));
        return -EINVAL;
    }
    for (FlashCacheCandidateList *c = o->candidates; c; c = c->next) {
        candidates[options.candidate_count++] =
            (FlashCandidate){c->value->address, c->value->domain};
    }
    return flash_cache_error(flash_node_new(s->bs, &options, node, &error),
                             &error, errp);
}

int flash_cache_check_policy(BDRVFlashCacheState *s, int policy, Error **errp)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();

    if (policy != FLASH_CACHE_POLICY_UNCACHED &&
        flash_cache_has_other_writers(s->bs)) {
        error_setg(errp, "a disk that others may write (multi-writer or "
                         "force-share) cannot be cached");
        return -EINVAL;
    }
    if (policy == FLASH_CACHE_POLICY_WRITE_BACK &&
        !flash_node_has_vault(s->node)) {
        error_setg(errp, "the disk is not on a vmfs-cluster volume, so "
                         "write-back needs vault=FILE");
        return -EINVAL;
    }
    return 0;
}

static int coroutine_fn flash_cache_do_prepare(BDRVFlashCacheState *s,
                                               void *opaque, char **error)
{
    flash_node_prepare(s->node);
    return 0;
}

static int coroutine_fn flash_cache_do_activate(BDRVFlashCacheState *s,
                                                void *opaque, char **error)
{
    GRAPH_RDLOCK_GUARD();
    return flash_cache_co_activate(s, FLASH_AT_OPEN, error);
}

static int coroutine_fn flash_cache_do_stand_aside(BDRVFlashCacheState *s,
                                                   void *opaque, char **error)
{
    return flash_node_stand_aside(s->node, error);
}

static int64_t flash_cache_ms_until(int64_t deadline)
{
    return deadline - qemu_clock_get_ms(QEMU_CLOCK_REALTIME);
}

static int coroutine_fn flash_cache_do_await(BDRVFlashCacheState *s,
                                             void *deadline, char **error)
{
    flash_node_await_replay(s->node,
                            flash_cache_ms_until(*(int64_t *)deadline));
    return 0;
}

/*
 * Whoever replays needs the disk's lock, and the formats below must forget what
 * they have read.  So they are handed over meanwhile, as in a migration.
 */
static int flash_cache_await_replay(BDRVFlashCacheState *s, int64_t deadline,
                                    Error **errp)
{
    ERRP_GUARD();
    BlockDriverState *bs = s->bs;
    int ret = flash_cache_call(s, flash_cache_do_stand_aside, NULL, errp);

    if (ret < 0) {
        return ret;
    }
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    bs->open_flags |= BDRV_O_INACTIVE;
    ret = bdrv_child_refresh_perms(bs, bs->file, errp)
              ?: bdrv_inactivate(bs->file->bs, errp);
    if (ret == 0) {
        do {
            g_clear_pointer(errp, error_free);
            flash_cache_call(s, flash_cache_do_await, &deadline, NULL);
            ret = bdrv_activate(bs->file->bs, errp);
        } while (ret < 0 && flash_cache_ms_until(deadline) > 0);
    }
    bs->open_flags &= ~BDRV_O_INACTIVE;
    return ret ?: bdrv_child_refresh_perms(bs, bs->file, errp);
}

static int flash_cache_first_activate(BDRVFlashCacheState *s,
                                      int64_t timeout_ms, Error **errp)
{
    int64_t deadline = qemu_clock_get_ms(QEMU_CLOCK_REALTIME) + timeout_ms;
    Error *err = NULL;
    bool said = false;
    int ret;

    while ((ret = flash_cache_call(s, flash_cache_do_activate, NULL, &err)) ==
               -EHOSTUNREACH &&
           flash_cache_ms_until(deadline) > 0) {
        if (!said) {
            warn_report("waiting for a replay: %s", error_get_pretty(err));
            said = true;
        }
        g_clear_pointer(&err, error_free);
        ret = flash_cache_await_replay(s, deadline, &err);
        if (ret < 0) {
            break;
        }
    }
    error_propagate(errp, err);
    return ret;
}

static void flash_cache_survey_bh(void *opaque)
{
    BDRVFlashCacheState *s = opaque;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (s->bs->quiesce_counter) {
        return;
    }
    s->is_new = s->is_new && flash_cache_is_probed(s->bs);
    if (s->active) {
        flash_cache_survey(s);
    }
    flash_node_hold(s->node, FLASH_HOLD_CHANGING_BELOW, false);
}

static int flash_cache_start(BDRVFlashCacheState *s, FlashCacheOptions *o,
                             int flags, Error **errp)
{
    int ret;

    bdrv_graph_rdlock_main_loop();
    flash_cache_survey(s);
    bdrv_graph_rdunlock_main_loop();
    if (flash_cache_join_vm) {
        flash_cache_join_vm(s);
    }
    ret = flash_cache_check_policy(s, o->policy, errp);
    if (ret < 0 || (flags & BDRV_O_NO_IO)) {
        return ret;
    }
    if (flags & BDRV_O_INACTIVE) {
        return flash_cache_call(s, flash_cache_do_prepare, NULL, errp);
    }
    return flash_cache_first_activate(s,
                                      o->has_replay_timeout_ms
                                          ? o->replay_timeout_ms
                                          : DEFAULT_REPLAY_TIMEOUT_MS,
                                      errp);
}

int flash_cache_open(BlockDriverState *bs, QDict *options, int flags,
                     Error **errp)
{
    BDRVFlashCacheState *s = bs->opaque;
    g_autoptr(FlashCacheOptions) o = NULL;
    int ret = bdrv_open_file_child(NULL, options, "file", bs, errp);

    if (ret < 0) {
        return ret;
    }
    o = flash_cache_take_options(options, errp);
    if (!o) {
        return -EINVAL;
    }
    if (!o->has_policy) {
        o->policy = FLASH_CACHE_POLICY_WRITE_THROUGH;
    }
    s->bs = bs;
    s->is_new = true;
    s->has_vault_file = o->vault;
    qemu_co_mutex_init(&s->activating);
    ret = flash_cache_make_node(s, o, &s->node, errp);
    if (ret < 0) {
        return ret;
    }
    s->survey = aio_bh_new(qemu_get_aio_context(), flash_cache_survey_bh, s);
    g_mutex_lock(&flash_cache_nodes_lock);
    QTAILQ_INSERT_TAIL(&flash_cache_nodes, s, next);
    g_mutex_unlock(&flash_cache_nodes_lock);

    bs->supported_write_flags = BDRV_REQ_FUA;
    bs->supported_zero_flags = BDRV_REQ_FUA | BDRV_REQ_MAY_UNMAP;
    ret = flash_cache_start(s, o, flags, errp);
    if (ret < 0) {
        flash_cache_close(bs);
    }
    return ret;
}

static int coroutine_fn flash_cache_do_close(BDRVFlashCacheState *s, void *node,
                                             char **error)
{
    return flash_node_close(node, error);
}

void flash_cache_close(BlockDriverState *bs)
{
    BDRVFlashCacheState *s = bs->opaque;
    Error *err = NULL;

    g_mutex_lock(&flash_cache_nodes_lock);
    QTAILQ_REMOVE(&flash_cache_nodes, s, next);
    g_mutex_unlock(&flash_cache_nodes_lock);
    qemu_bh_delete(s->survey);
    flash_cache_leave_drain(s);
    if (flash_cache_call(s, flash_cache_do_close, g_steal_pointer(&s->node),
                         &err) < 0) {
        error_reportf_err(err, "flash-cache node '%s': ", bs->node_name);
    }
}
