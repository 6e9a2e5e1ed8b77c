// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/superblock.h"

#include "base/text.h"
#include "volume/layout.h"

namespace vmfs {

std::string_view Superblock::flaw() const {
    if (version == 0) return "version";
    if (sector_size != 512 && sector_size != 4096) return "sector size";
    if (size < smallest_volume || size > largest_volume) return "size";
    if (!is_known(locking, Locking::reserve)) return "locking mode";
    if (!is_known(fencing, Fencing::array)) return "fencing mode";
    if (heartbeat_ms < Timing::shortest_period_ms || heartbeat_ms > Timing::longest_period_ms) {
        return "heartbeat period";
    }
    if (added_luns >= most_parts || added_regions > most_added_regions) return "number of regions";
    if (slot_count == 0 || slot_count > most_slots || slots.value < header_area_end ||
        slots.value > size || slots.value % sector_size != 0) {
        return "slot table";
    }
    const bool whole_sectors = (logs.value | ledger_size | journal_size) % sector_size == 0;
    if (!whole_sectors || ledger_size == 0 || ledger_size > MiB || journal_size < 48 * KiB ||
        journal_size > 4 * MiB || logs < slot_table().claim(slot_count) || logs.value > size ||
        ledger(slot_count).value > size) {
        return "journal area";
    }
    return {};
}

Result<FoundSuperblock> read_superblock(Lun& lun, VolumeOffset area) {
    const Buffer sector(lun.info().sector_size);
    if (lun.info().size >= area.value + sector.size())
        TRY(lun.read(area.value, sector, lun.bounded()));
    const Record record = record_in(sector.bytes());
    if (record.is(PartLabel::type) && has_good_checksum(record)) {
        const PartLabel label = TRY(decode<PartLabel>(record));
        return fail(
            Code::exists,
            "it is LUN {} of the spanned volume {}; name that volume's first LUN, last seen as {}",
            label.number + 1, text_of(label.uuid), printable(label.head_name));
    }
    if (!record.is(Superblock::type)) {
        return fail(Code::unformatted,
                    "it is not formatted as a volume; 'vmfsctl format' makes one");
    }
    TRY(Disk(lun, identity_of(record), Record::size, {}).verify(record, Superblock::type, area));

    // These come first, because a newer format may give the other fields new meanings.
    Superblock found;
    Superblock::layout(FieldReader(record), found);
    if (found.version > format_version) {
        return fail(
            Code::unsupported,
            "the volume has format version {}, which is newer than this program's {}; upgrade it",
            found.version, format_version);
    }
    if (found.incompatible_features != 0) {
        return fail(Code::unsupported,
                    "the volume uses features ({:#x}) that are newer than this program; upgrade it",
                    found.incompatible_features);
    }
    TRY(decode<Superblock>(record));
    if (found.sector_size < lun.info().sector_size) {
        return fail(Code::unsupported,
                    "the volume was made for {}-byte sectors, and the LUN has {}",
                    found.sector_size, lun.info().sector_size);
    }
    const Disk disk(lun, identity_of(record), found.sector_size, found.locking);
    return FoundSuperblock{std::move(found), disk};
}

std::string_view name_of(Locking locking) {
    return locking == Locking::compare_and_write ? "ats" : "reserve";
}

std::string_view name_of(Fencing fencing) {
    return fencing == Fencing::lease ? "lease" : "array";
}

Uuid random_uuid(Runtime& runtime) {
    Uuid uuid;
    store_le<uint64_t>(uuid, 0, runtime.random());
    store_le<uint64_t>(uuid, 8, runtime.random());
    uuid[6] = (uuid[6] & 0x0f) | 0x40;
    uuid[8] = (uuid[8] & 0x3f) | 0x80;
    return uuid;
}

std::string text_of(const Uuid& uuid) {
    std::string text;
    for (size_t index = 0; index < uuid.size(); index++) {
        const bool dash = index == 4 || index == 6 || index == 8 || index == 10;
        text += fmt::format("{}{:02x}", dash ? "-" : "", uuid[index]);
    }
    return text;
}

}  // namespace vmfs
