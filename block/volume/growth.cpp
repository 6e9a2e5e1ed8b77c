// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/growth.h"

#include "base/text.h"
#include "lun/reservations.h"
#include "volume/geometry.h"
#include "volume/probe.h"
#include "volume/raw_device.h"
#include "volume/record_writer.h"
#include "volume/signatures.h"
#include "volume/span.h"
#include "volume/transaction.h"

namespace vmfs {
namespace {

uint64_t usable_bytes(const Mount& mount) {
    return mount.layout().count_of(Resource::file_block) * block_size;
}

// Writes the region through `disk`, and then makes `grown` the volume's layout.
Result<> add_region(Mount& mount, const Disk& disk, Layout grown, const Region& region) {
    if (grown.superblock.added_regions == most_added_regions)
        return fail(Code::too_large, "a volume can grow {} times", most_added_regions);
    // An interrupted growth may have left the backup ahead, with tables that are now rewritten.
    TRY(mount.disk.write(std::array{mount.layout().records(mount.disk, backup_area).front()}));

    RecordWriter writer(disk);
    for (const SystemFile& file : region.files)
        TRY(writer.add_clusters(file, {},
                                [&](uint64_t, uint64_t) { mount.service.note_progress(); }));
    TRY(writer.finish());

    grown.add(region);
    grown.superblock.added_regions++;
    // The backup may be ahead, but never behind: a repair from it would drop files.
    for (const VolumeOffset area : {backup_area, primary_area}) {
        const auto records = grown.records(mount.disk, area);
        TRY(mount.disk.write(std::span(records).subspan(1)));
        TRY(mount.disk.write(std::span(records).first(1)));
    }
    return {};
}

Result<> check_new_lun(Mount& mount, Lun& lun, bool force) {
    const Superblock& superblock = mount.layout().superblock;
    Lun& head = mount.disk.lun();
    if (superblock.added_luns + 1 == most_parts)
        return fail(Code::too_large, "a volume spans at most {} LUNs", most_parts);
    if (lun.name().size() > longest_lun_name)
        return fail(Code::too_large, "its name has more than {} bytes", longest_lun_name);
    if (lun.info().read_only) return fail(Code::read_only, "it cannot be written");
    if (lun.info().sector_size != head.info().sector_size) {
        return fail(Code::unsupported, "its sectors have {} bytes, and the volume's LUNs' have {}",
                    lun.info().sector_size, head.info().sector_size);
    }
    if (is_file_id(lun.info().device_id) != is_file_id(head.info().device_id))
        return fail(Code::invalid, "a volume cannot span both files and iSCSI LUNs");
    TRY(plan_region(lun.info(), superblock.sector_size, {header_area_end}));

    const std::string id = recorded_id(lun.info());
    const auto label = TRY(read_label(lun));
    const bool is_leftover = label && label->uuid == superblock.uuid && label->device_id == id &&
                             (label->number > superblock.added_luns ||
                              mount.layout().parts[label->number - 1].device_id != id);
    if (is_leftover) return {};
    if (const std::string volume = TRY(find_volume_on(lun)); !volume.empty()) {
        return fail(Code::exists, "it holds {}; if that is no longer needed, wipe its first 2 MiB",
                    volume);
    }
    TRY(refuse_mapped_device(mount, id));
    if (const std::string content = force ? "" : TRY(find_foreign_signature(lun)); !content.empty())
        return fail(Code::exists, "it already holds {}; --force overwrites that", content);
    return {};
}

Result<> try_out(Lun& lun, const Superblock& superblock, uint64_t fencing_key) {
    if (superblock.locking == Locking::reserve) return probe_reserve(lun);
    if (superblock.fencing != Fencing::array) return probe_compare_and_write(lun);
    // A member that died while adding it was not evicted here, since nobody knew of the LUN.
    if (superblock.names_each_session != 0) lun.paths().nexuses().name_each_session();
    TRY(evict_everybody(lun, lun.bounded()));
    TRY(probe_compare_and_write(lun));
    TRY(probe_persistent_reservations(lun));
    lun.use_array_fencing(fencing_key);
    return keep_reservation(lun, lun.bounded());
}

Result<> add_lun(Mount& mount, Lun& lun, bool force) {
    TRY(check_new_lun(mount, lun, force));
    Layout grown = mount.layout();
    Superblock& superblock = grown.superblock;
    Lun& head = mount.disk.lun();
    const uint32_t number = ++superblock.added_luns;
    // Before the first write: after a freeze, the LUN may be one that another member has added.
    lun.follow(head, number);
    TRY(try_out(lun, superblock, head.fencing_key()));
    TRY(wipe_signatures(lun));

    superblock.device_id = recorded_id(head.info());
    grown.parts.push_back({recorded_id(lun.info()), lun.name()});
    // Others wait for the volume lock, so a LUN that stops answering must not keep it.
    const Disk disk = mount.disk.through(lun).with(lun.bounded());
    TRY(disk.write(
        label_records(disk, {number, superblock.uuid, recorded_id(lun.info()), head.name()})));
    const VolumeOffset start{start_of_part(number) + header_area_end};
    const Region region = TRY(plan_region(lun.info(), superblock.sector_size, start));
    return add_region(mount, disk, std::move(grown), region);
}

}  // namespace

Result<uint64_t> grow_in_place(Mount& mount) {
    uint64_t gained = 0;
    TRY(with_volume_lock(mount, [&]() -> Result<> {
        const uint64_t before = usable_bytes(mount);
        Lun& head = mount.disk.lun();
        uint64_t most_spare = 0;
        for (size_t number = 0; number < head.part_count(); number++) {
            LunInfo info = head.part(number).info();
            info.size = TRY(head.part(number).measure());
            const Layout& layout = mount.layout();
            const uint64_t size = layout.size_of_part(number);
            if (info.size < size) {
                return fail(Code::invalid,
                            "the volume has {} bytes of {}, and the LUN has shrunk to {}", size,
                            head.part(number).name(), info.size);
            }
            most_spare = std::max(most_spare, info.size - size);
            if (round_down(info.size, layout.superblock.sector_size) < size + smallest_region)
                continue;
            const Region region = TRY(
                plan_region(info, layout.superblock.sector_size, {start_of_part(number) + size}));
            TRY(add_region(mount, mount.disk, layout, region));
            TRY(mount.refresh_layout());
        }
        gained = usable_bytes(mount) - before;
        if (gained > 0) return {};
        return fail(
            Code::invalid,
            "the LUN has {} that the volume does not, and growth needs at least {}; enlarge "
            "it on the array, or add another",
            human_size(most_spare), human_size(smallest_region));
    }));
    return gained;
}

Result<uint64_t> span_lun(Mount& mount, const LunOpener& open, bool force) {
    const auto lun = TRY(open());
    uint64_t gained = 0;
    TRY(with_volume_lock(mount, [&]() -> Result<> {
        const uint64_t before = usable_bytes(mount);
        TRY(about("cannot add " + lun->name(), add_lun(mount, *lun, force)));
        TRY(mount.refresh_layout());
        gained = usable_bytes(mount) - before;
        return {};
    }));
    return gained;
}

}  // namespace vmfs
