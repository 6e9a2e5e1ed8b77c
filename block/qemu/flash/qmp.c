/* SPDX-License-Identifier: GPL-2.0-or-later */
/* QMP for flash-cache nodes. */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-flash-cache.h"
#include "qapi/qapi-visit-flash-cache.h"
#include "qapi/qobject-input-visitor.h"
#include "qobject/qdict.h"
#include "qobject/qlist.h"
#include "state.h"

static BDRVFlashCacheState *flash_cache_find(const char *name, Error **errp)
{
    BDRVFlashCacheState *s;

    QTAILQ_FOREACH (s, &flash_cache_nodes, next) {
        if (!strcmp(s->bs->node_name, name)) {
            return s;
        }
    }
    error_setg(errp, "There is no flash-cache node called '%s'", name);
    return NULL;
}

static FlashCacheInfo *flash_cache_describe(BDRVFlashCacheState *s)
{
    g_autoptr(QDict) flat = qdict_new();
    g_autoptr(QDict) nested = NULL;
    FlashCacheInfo *info;
    Visitor *v;

    qdict_put_str(flat, "node-name", s->bs->node_name);
    flash_node_report(s->node, flat);
    nested = qobject_to(QDict, qdict_crumple(flat, &error_abort));
    if (!qdict_haskey(nested, "replicas")) {
        qdict_put(nested, "replicas", qlist_new());
    }
    v = qobject_input_visitor_new(QOBJECT(nested));
    visit_type_FlashCacheInfo(v, NULL, &info, &error_abort);
    visit_free(v);
    return info;
}

FlashCacheInfoList *qmp_query_flash_cache(Error **errp)
{
    FlashCacheInfoList *list = NULL, **tail = &list;
    BDRVFlashCacheState *s;

    QTAILQ_FOREACH (s, &flash_cache_nodes, next) {
        QAPI_LIST_APPEND(tail, flash_cache_describe(s));
    }
    return list;
}

void qmp_flash_cache_set_policy(const char *node_name, FlashCachePolicy policy,
                                bool has_peers, uint8_t peers, Error **errp)
{
    BDRVFlashCacheState *s = flash_cache_find(node_name, errp);
    char *error;

    if (s && flash_cache_check_policy(s, policy, errp) == 0) {
        flash_cache_error(flash_node_set_policy(s->node, policy,
                                                has_peers ? peers : -1, &error),
                          &error, errp);
    }
}

static int coroutine_fn flash_cache_do_lose(BDRVFlashCacheState *s, void *loss,
                                            char **error)
{
    return s->active ? flash_node_accept_loss(s->node, loss, error)
                     : flash_node_foresee_loss(s->node, loss, error);
}

FlashCacheLoss *qmp_flash_cache_accept_loss(const char *node_name, Error **errp)
{
    BDRVFlashCacheState *s = flash_cache_find(node_name, errp);
    FlashCacheLoss result;
    FlashLoss loss;
    int ret = 0;

    if (!s || flash_cache_call(s, flash_cache_do_lose, &loss, errp) < 0) {
        return NULL;
    }
    result = (FlashCacheLoss){
        .bytes = loss.bytes,
        .most_bytes = loss.most_bytes,
        .has_writes = s->active,
        .writes = loss.writes,
    };
    if (!s->active) {
        s->accept_loss = true;
        ret = bdrv_activate(s->bs, errp);
        s->accept_loss = false;
    }
    return ret < 0 ? NULL : g_memdup2(&result, sizeof(result));
}
