/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What else the flash cache's core needs of QEMU: direct I/O, and events. */

#include "qemu/osdep.h"
#include "block/block-io.h"
#include "block/raw-aio.h"
#include "qapi/qapi-events-flash-cache.h"
#include "qemu/error-report.h"
#include "qobject/qdict.h"
#include "qobject/qnum.h"
#include "state.h"

BdrvChild *flash_host_child(BlockDriverState *bs)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    return bs->file;
}

void flash_host_count_work(BlockDriverState *bs, bool begins)
{
    if (begins) {
        bdrv_inc_in_flight(bs);
    } else {
        bdrv_dec_in_flight(bs);
    }
}

void coroutine_fn flash_host_with_graph(VmfsHostCallback *cb, void *opaque)
{
    GRAPH_RDLOCK_GUARD();
    cb(opaque);
}

int coroutine_fn flash_host_transfer(int op, int fd, uint64_t offset,
                                     void *data, size_t length)
{
    enum {
        OP_READ,
        OP_WRITE,
        OP_WRITE_DURABLY,
        OP_FLUSH
    };
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, data, length);

    if (op == OP_FLUSH || (op == OP_WRITE_DURABLY && !laio_has_fua()) ||
        !aio_setup_linux_aio(qemu_get_current_aio_context(), NULL)) {
        return -1;
    }
    return -laio_co_submit(fd, offset, &qiov,
                           op == OP_READ ? QEMU_AIO_READ : QEMU_AIO_WRITE,
                           op == OP_WRITE_DURABLY ? BDRV_REQ_FUA : 0, 0);
}

void flash_host_put_number(QDict *to, const char *key, uint64_t value)
{
    qdict_put(to, key, qnum_from_uint(value));
}

void flash_host_put_bool(QDict *to, const char *key, bool value)
{
    qdict_put_bool(to, key, value);
}

void flash_host_put_text(QDict *to, const char *key, const char *value)
{
    qdict_put_str(to, key, value);
}

void flash_host_state_changed(BlockDriverState *bs, int policy, int state,
                              const char *reason, bool is_trouble,
                              uint64_t dirty_bytes)
{
    if (is_trouble) {
        warn_report("flash-cache node '%s' is %s, %s: %s", bs->node_name,
                    FlashCachePolicy_str(policy), FlashCacheState_str(state),
                    reason);
    }
    qapi_event_send_flash_cache_state(bs->node_name, policy, state,
                                      *reason ? reason : NULL, dirty_bytes);
    if (state == FLASH_CACHE_STATE_STUCK && flash_cache_stop_vm) {
        flash_cache_stop_vm();
    }
}

void flash_host_replay_advanced(BlockDriverState *bs, uint64_t writes)
{
    qapi_event_send_flash_cache_replay(bs->node_name, writes);
}

void flash_host_throttle_changed(BlockDriverState *bs, bool throttled)
{
    qapi_event_send_flash_cache_throttle(bs->node_name, throttled);
}
