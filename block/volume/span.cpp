// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/span.h"

#include "base/text.h"

namespace vmfs {
namespace {

std::string id_or_none(std::string_view id) {
    return id.empty() ? "none" : printable(id);
}

Result<> check_part(Lun& lun, const Layout& layout, size_t number, Wanted wanted) {
    const Superblock& superblock = layout.superblock;
    const std::string& recorded = layout.parts[number - 1].device_id;
    const std::string actual = recorded_id(lun.info());
    // The device ID can be read through a reservation, and the label cannot.
    if (actual == recorded && wanted != Wanted::copies) lun.allow_breaking_reservations();
    const auto label = TRY(read_label(lun));
    if (!label) return fail(Code::not_found, "it is not a further LUN of a volume");
    const bool is_half_resigned =
        !is_zero(superblock.next_uuid) && label->uuid == superblock.next_uuid;
    if (label->uuid != superblock.uuid && !is_half_resigned)
        return fail(Code::not_found, "it belongs to the volume {}", text_of(label->uuid));
    if (label->number != number) return fail(Code::not_found, "it is LUN {}", label->number + 1);

    const bool is_original = label->device_id == actual && !is_half_resigned;
    if (wanted == Wanted::copies && is_original)
        return fail(Code::not_found, "it is the original, and the first LUN is a copy");
    if (wanted == Wanted::originals && (!is_original || actual != recorded)) {
        return fail(Code::not_found,
                    "it is a copy, with the device ID {}; if it is the original, moved, say so "
                    "with 'vmfsctl resignature --moved'",
                    id_or_none(actual));
    }
    // A growth that was interrupted leaves a label too.
    if (label->device_id != recorded && label->device_id != actual)
        return fail(Code::not_found, "it was labelled for the volume, and never added to it");
    return {};
}

Result<> check_size(Lun& lun, uint64_t needed) {
    if (lun.size() >= needed || TRY(lun.measure()) >= needed) return {};
    return fail(Code::invalid, "the volume has {} bytes of {}, and the LUN has shrunk to {}",
                needed, lun.name(), lun.size());
}

}  // namespace

bool holds_a_copy(const Lun& head, const Superblock& superblock) {
    const std::string actual = recorded_id(head.info());
    const bool is_judged =
        superblock.added_luns > 0 ||
        (!superblock.device_id.empty() && !is_file_id(superblock.device_id) && !is_file_id(actual));
    return is_judged && actual != superblock.device_id;
}

Failure refuse_copy(const Lun& head, const Superblock& superblock) {
    return fail(
        Code::read_only,
        "{} is a copy of a volume (its device ID is {}, and the original's is {}), so it can "
        "only be read; 'vmfsctl resignature' gives it an identity of its own, or with --moved "
        "says that it is the original",
        head.name(), id_or_none(recorded_id(head.info())), id_or_none(superblock.device_id));
}

void expect_volume(Lun& lun, VolumeOffset area, const Uuid& uuid) {
    lun.paths().expect({area.value, uuid_offset, {uuid.begin(), uuid.end()}});
}

Result<std::optional<PartLabel>> read_label(Lun& lun) {
    const Buffer sector(lun.info().sector_size);
    for (const VolumeOffset area : {primary_area, backup_area}) {
        if (lun.size() < header_area_end) break;
        TRY(lun.read(area.value, sector, lun.bounded()));
        const Record record = record_in(sector.bytes());
        if (!has_good_checksum(record)) continue;
        if (!record.is(PartLabel::type) || within_part(record.address().value) != area.value) break;
        return TRY(decode<PartLabel>(record));
    }
    return std::nullopt;
}

std::vector<Record> label_records(const Disk& disk, const PartLabel& label) {
    const uint64_t start = start_of_part(label.number);
    return {disk.sealed(encode(label), primary_area + start),
            disk.sealed(encode(label), backup_area + start)};
}

Result<> attach_parts(Lun& head, const Layout& layout, const LunFinder& find, Wanted wanted) {
    for (size_t number = head.part_count(); number <= layout.parts.size(); number++) {
        const PartEntry& entry = layout.parts[number - 1];
        const auto is_right = [&](Lun& lun) { return check_part(lun, layout, number, wanted); };
        auto found = find ? find({entry.name, is_right, holds_a_copy(head, layout.superblock)})
                          : fail(Code::not_found, "nowhere is known to look");
        if (!found) {
            return fail(Code::unreachable,
                        "LUN {} of the {} that the volume spans is missing: {}the device {}, last "
                        "seen as {} ({}); say where it is with --span or ?span=",
                        number + 1, layout.parts.size() + 1,
                        wanted == Wanted::copies ? "the copy of " : "", id_or_none(entry.device_id),
                        printable(entry.name), found.error().message);
        }
        Lun& part = **found;
        if (part.info().sector_size != head.info().sector_size)
            return fail(Code::unsupported, "{} has sectors of another size", part.name());
        if (layout.superblock.names_each_session != 0) part.paths().nexuses().name_each_session();
        if (wanted == Wanted::originals) {
            // A damaged label is for check to mend, from its backup.
            const Buffer sector(part.info().sector_size);
            TRY(part.read(0, sector, part.bounded()));
            expect_volume(part,
                          has_good_checksum(record_in(sector.bytes())) ? primary_area : backup_area,
                          layout.superblock.uuid);
        }
        part.follow(head, number);
        head.attach(std::move(*found));
    }
    for (size_t number = 0; number < head.part_count(); number++)
        TRY(check_size(head.part(number), layout.size_of_part(number)));
    return {};
}

Result<std::string> find_volume_on(Lun& lun) {
    if (const auto label = TRY(read_label(lun)))
        return fmt::format("LUN {} of the volume {}", label->number + 1, text_of(label->uuid));
    const auto found = read_superblock(lun, primary_area);
    if (failed_with(found, Code::unformatted)) return "";
    if (failed_with(found, Code::corrupt) || failed_with(found, Code::unsupported))
        return "a volume that cannot be read";
    const Superblock superblock = TRY(Result<FoundSuperblock>(found)).superblock;
    return "the volume " +
           printable(superblock.label.empty() ? text_of(superblock.uuid) : superblock.label);
}

}  // namespace vmfs
