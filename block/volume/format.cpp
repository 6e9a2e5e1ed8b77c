// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/format.h"

#include "base/text.h"
#include "cluster/disk_lock.h"
#include "cluster/watcher.h"
#include "lun/finder.h"
#include "lun/reservations.h"
#include "volume/census.h"
#include "volume/descriptor.h"
#include "volume/geometry.h"
#include "volume/probe.h"
#include "volume/record_writer.h"
#include "volume/signatures.h"

namespace vmfs {
namespace {

Result<> remove_dead_members(const FoundSuperblock& old, const FormatOptions& options) {
    Lun& lun = old.disk.lun();
    TRY(refuse_live_members(old.disk.with(lun.bounded()), old.superblock, options.notify));
    if (old.superblock.fencing != Fencing::array) return {};
    // The dead members' registrations would keep our writes out.
    if (old.superblock.names_each_session != 0) lun.paths().nexuses().name_each_session();
    auto evicted = evict_everybody(lun, lun.bounded());
    return failed_with(evicted, Code::unsupported) ? Result<>() : evicted;
}

Result<> refuse_to_destroy(Lun& lun, const FormatOptions& options) {
    auto old = read_superblock(lun, primary_area);
    if (failed_with(old, Code::unformatted) || failed_with(old, Code::corrupt)) {
        if (auto backup = read_superblock(lun, backup_area); backup) old = std::move(backup);
    }
    if (failed_with(old, Code::unsupported)) {
        return Failure(old.error().about("its members cannot be looked for"));
    }
    // A further LUN of a spanned volume.
    if (failed_with(old, Code::exists) && options.force) {
        const auto kept = is_registered(lun, keeper_key, lun.bounded());
        return kept.value_or(false) ? evict_everybody(lun, lun.bounded()) : Result<>();
    }
    if (!old && !failed_with(old, Code::unformatted) && !failed_with(old, Code::corrupt)) {
        return Failure(old.error());
    }
    if (options.force)
        return old && old->superblock.size <= lun.info().size ? remove_dead_members(*old, options)
                                                              : Result<>();

    std::string content = TRY(find_foreign_signature(lun));
    if (content.empty() && old) {
        content =
            fmt::format("a vmfs-cluster volume ({})",
                        printable(old->superblock.label.empty() ? text_of(old->superblock.uuid)
                                                                : old->superblock.label));
    } else if (content.empty() && failed_with(old, Code::corrupt)) {
        content = "a damaged vmfs-cluster volume";
    }
    if (content.empty()) return {};
    return fail(Code::exists, "it already holds {}; --force overwrites that", content);
}

Result<Locking> choose_locking(Lun& lun, const FormatOptions& options) {
    Result<> swaps;
    if (options.locking != Locking::reserve) {
        swaps = probe_compare_and_write(lun);
        if (swaps) return Locking::compare_and_write;
        if (options.locking || options.fencing == Fencing::array ||
            swaps.error().code != Code::unsupported) {
            return Failure(swaps.error());
        }
    }
    const auto reserves = probe_reserve(lun);
    if (!reserves && (options.locking || reserves.error().code != Code::unsupported))
        return Failure(reserves.error());
    if (!reserves) {
        return fail(Code::unsupported,
                    "neither COMPARE AND WRITE nor SCSI reservations work on it ({}; {})",
                    swaps.error().message, reserves.error().message);
    }
    if (!swaps && options.notify) {
        options.notify(fmt::format(
            "{}: {}. The volume will lock by SCSI reservations, each of which holds up the other "
            "hosts for a moment. If the array has hardware-assisted locking, turn that on and "
            "format again",
            lun.name(), swaps.error().message));
    }
    return Locking::reserve;
}

Result<> write_structures(const Disk& disk, const Layout& layout, const FormatOptions& options) {
    RecordWriter writer(disk);
    const Record free_lock = encode(DiskLock{});
    TRY(writer.add(free_lock, layout.superblock.volume_lock()));
    const SlotTable slots = layout.superblock.slot_table();
    for (uint32_t slot = 0; slot < slots.count; slot++) {
        TRY(writer.add(encode(Claim{}), slots.claim(slot)));
        TRY(writer.add(encode(Stamp{}), slots.stamp(slot)));
    }
    const VolumeOffset root = layout.superblock.root;
    for (const SystemFile& file : layout.files)
        TRY(writer.add_clusters(file, root, options.progress));
    Descriptor descriptor = new_descriptor(disk.runtime(), FileKind::directory, options.owner);
    descriptor.parent = root;
    const std::array records{free_lock, encode(descriptor), Record(pointers_type),
                             Record(pointers_type)};
    for (size_t index = 0; index < records.size(); index++)
        TRY(writer.add(records.at(index), disk.after(root, index)));
    return writer.finish();
}

Result<Layout> format_checked(Lun& lun, const FormatOptions& options) {
    if (lun.info().read_only) return fail(Code::read_only, "it cannot be written");
    Layout layout = TRY(plan_layout(lun.info()));
    TRY(refuse_to_destroy(lun, options));

    Superblock& superblock = layout.superblock;
    superblock.locking = TRY(choose_locking(lun, options));
    superblock.fencing = options.fencing;
    if (options.fencing == Fencing::array)
        superblock.names_each_session = TRY(probe_array_fencing(lun)) ? 1 : 0;
    superblock.heartbeat_ms = options.heartbeat_ms;
    superblock.label = options.label;
    superblock.uuid = random_uuid(lun.runtime());
    superblock.created = lun.runtime().wall_clock();
    if (!is_file_id(lun.info().device_id)) superblock.device_id = recorded_id(lun.info());

    // The superblock goes first and comes last, so an interrupted format leaves no volume.
    const Disk disk =
        Disk(lun, superblock.uuid, superblock.sector_size, superblock.locking).with(lun.bounded());
    TRY(wipe_signatures(lun));
    TRY(write_structures(disk, layout, options));
    TRY(disk.write(layout.records(disk, backup_area)));
    TRY(disk.write(layout.records(disk, primary_area)));
    return layout;
}

}  // namespace

Result<Layout> format_volume(Lun& lun, const FormatOptions& options) {
    if (options.label.size() > longest_label || printable(options.label) != options.label) {
        return fail(Code::invalid,
                    "a label has at most {} bytes of UTF-8, and no control characters",
                    longest_label);
    }
    if (options.fencing == Fencing::array && options.locking == Locking::reserve) {
        return fail(Code::invalid, "fencing by the array needs locking by COMPARE AND WRITE");
    }
    INVARIANT(options.heartbeat_ms >= Timing::shortest_period_ms &&
              options.heartbeat_ms <= Timing::longest_period_ms);
    auto layout = format_checked(lun, options);
    if (!layout) return Failure(layout.error().about("cannot format " + lun.name()));
    return layout;
}

}  // namespace vmfs
