/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the disk below a flash-cache node is, beyond its file's name. */

#include "qemu/osdep.h"
#include <scsi/sg.h>
#include "block/block-io.h"
#include "qemu/cutils.h"
#include "qobject/qdict.h"
#include "qobject/qnum.h"
#include "scsi/constants.h"
#include "below.h"

#define VPD_DEVICE_IDENTIFICATION 0x83
#define DESIGNATOR_NAA 3

/* The options that say where a disk is.  None of them holds a credential. */
static const char *const address_options[] = {
    "server.host", "server.port", "server.path", "export",    "target", "lun",
    "pool",        "image",       "volume",      "namespace", "device", "path",
};

/* An option is a string on the command line, and may be a number in JSON. */
static char *option_text(BlockDriverState *bs, const char *name)
{
    QNum *number = qobject_to(QNum, qdict_get(bs->options, name));

    return number ? qnum_to_string(number)
                  : g_strdup(qdict_get_try_str(bs->options, name));
}

static void append_option(GString *text, BlockDriverState *bs, const char *name)
{
    g_autofree char *value = option_text(bs, name);

    if (value) {
        g_string_append_printf(text, " %s=%s", name, value);
    }
}

uint64_t flash_cache_disk_offset(BlockDriverState *bs)
{
    uint64_t sum = 0;

    for (bs = bs->file->bs; bs && bs->drv; bs = bdrv_primary_bs(bs)) {
        g_autofree char *text = option_text(bs, "offset");
        uint64_t offset;

        if (text && qemu_strtosz(text, NULL, &offset) == 0) {
            sum += offset;
        }
    }
    return sum;
}

/* By its type, and then its length. */
static int designator_rank(const uint8_t *designator)
{
    return (designator[1] & 0xf) << 8 | designator[3];
}

/* The best designator of the logical unit itself, with its header, or NULL. */
static const uint8_t *find_designator(const uint8_t *page, size_t size)
{
    size_t end = MIN(size, 4 + (size_t)lduw_be_p(page + 2));
    const uint8_t *best = NULL;

    for (size_t at = 4; at + 4 <= end && at + 4 + page[at + 3] <= end;
         at += 4 + page[at + 3]) {
        /* With the association in it, which is 0 for a logical unit. */
        int type = page[at + 1] & 0x3f;

        if (type <= DESIGNATOR_NAA &&
            (!best || designator_rank(page + at) > designator_rank(best))) {
            best = page + at;
        }
    }
    return best;
}

/* Hosts reach one LUN through different portals, so those are a last resort. */
static int coroutine_fn GRAPH_RDLOCK append_lun_id(GString *text,
                                                   BlockDriverState *lun)
{
    uint8_t page[1024] = {0};
    uint8_t sense[32];
    uint8_t command[6] = {INQUIRY, 1, VPD_DEVICE_IDENTIFICATION,
                          sizeof(page) >> 8};
    sg_io_hdr_t request = {
        .interface_id = 'S',
        .dxfer_direction = SG_DXFER_FROM_DEV,
        .cmd_len = sizeof(command),
        .cmdp = command,
        .dxfer_len = sizeof(page),
        .dxferp = page,
        .mx_sb_len = sizeof(sense),
        .sbp = sense,
    };
    int ret = bdrv_co_ioctl(lun, SG_IO, &request);
    const uint8_t *id;

    if (ret < 0 && ret != -EINVAL && ret != -ENOTSUP) {
        return ret;
    }
    id = find_designator(page, sizeof(page));
    if (!id) {
        append_option(text, lun, "portal");
        return 0;
    }
    g_string_append(text, " id=");
    for (int i = 0; i < id[3]; i++) {
        g_string_append_printf(text, "%02x", id[4 + i]);
    }
    return 0;
}

int coroutine_fn GRAPH_RDLOCK flash_host_identify(BlockDriverState *bs,
                                                  char **text, char **error)
{
    BlockDriverState *file = flash_cache_main_file(bs);
    g_autoptr(GString) found =
        g_string_new(file->drv ? file->drv->format_name : "");
    bool is_lun = !strcmp(found->str, "iscsi") || !strcmp(found->str, "iser");
    int ret;

    for (size_t i = 0; i < ARRAY_SIZE(address_options); i++) {
        append_option(found, file, address_options[i]);
    }
    ret = is_lun ? append_lun_id(found, file) : 0;
    if (ret < 0) {
        *error = g_strdup_printf("cannot ask %s for its ID: %s", found->str,
                                 strerror(-ret));
        return ret;
    }
    *text = strdup(found->str);
    return 0;
}
