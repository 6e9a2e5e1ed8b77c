// SPDX-License-Identifier: GPL-2.0-or-later
// The workload's data services: snapshots, the data mover, bitmaps and growth.
#include "sim/workload.h"
#include "volume/mover.h"

namespace vmfs::sim {
namespace {

constexpr uint64_t all_cells = largest_file / cell_size;

}  // namespace

void Workload::snapshot(Opening& opening) {
    if (!opening.is_current()) return;
    const VolumePath path = scratch_name();
    const auto covered = opening.model.unflushed();
    auto made = volume_.snapshot(*opening.file, path, IfExists::replace);
    if (!worked(fmt::format("snapshot {:x}", opening.file->id().serial), made)) return;
    FileModel& model = world_.model_of(**made);
    Opening copy{std::move(*made), model};
    // Without the lease, it may not be the first to have had the source since.
    if (!opening.is_current() || !volume_.lun().lease().valid()) return;
    opening.model.flushed(covered);
    model.inherit(opening.model);
    hold(copy, LockMode::exclusive);
    if (copy.is_current() && random_.one_in(3)) (void)write(copy, any_cell(copy), 8);
    if (copy.is_current())
        worked(fmt::format("link {:x}", copy.file->id().serial),
               copy.file->link(path, IfExists::replace));
    let_go(copy, [&] { return copy.file->close(); });
}

Result<> Workload::revert(Opening& opening) {
    // The source is held here too, so that its name and its data stay as they are.
    const VolumePath path = scratch_name();
    auto opened = volume_.open_file(path, LockMode::shared);
    if (!worked("open to revert", opened)) return {};
    FileModel& model = world_.model_of(**opened);
    Opening source{std::move(*opened), model};
    hold(source, LockMode::shared);
    const auto named = volume_.stat(path);
    Result<> reverted;
    if (source.is_current() && opening.is_current() && named && named->file == source.file->id()) {
        opening.model.begin_inheriting(model, 0, all_cells);
        reverted = volume_.revert(*opening.file, path);
        const bool is_settled = source.is_current() && opening.is_current();
        if (worked(fmt::format("revert {:x} to {:x}", opening.file->id().serial,
                               source.file->id().serial),
                   reverted) &&
            is_settled)
            opening.model.inherit(model);
    }
    let_go(source, [&] { return source.file->close(); });
    return reverted;
}

Result<> Workload::move_into(Opening& opening) {
    auto opened = volume_.open_file(any_file(), LockMode::shared);
    if (!worked("open to copy", opened)) return {};
    FileModel& model = world_.model_of(**opened);
    Opening source{std::move(*opened), model};
    hold(source, LockMode::shared);
    Result<> moved;
    if (source.is_current() && opening.is_current() && opening.file->has_blocks()) {
        const uint64_t first = random_.one_in(2) ? 0 : block_size / cell_size;
        const uint64_t count = random_.between(1, 3) * 128;
        opening.model.begin_inheriting(model, first, first + count);
        moved = move_data(process_, *source.file, *opening.file,
                          {first * cell_size, first * cell_size, count * cell_size});
        if (worked("move", moved)) moved = read(opening, first, count);
    }
    let_go(source, [&] { return source.file->close(); });
    return moved;
}

// The bitmap holds a tag, by which a later opener knows when it was stored.
Result<> Workload::track_changes(Opening& opening) {
    const uint64_t tag = ++world_.changes;
    StoredBitmap bitmap{"backup", 64 * KiB, true, true, MiB, std::vector<uint8_t>(8)};
    store_le<uint64_t>(bitmap.bits, 0, tag);
    opening.model.bitmap_tags[tag] = opening.model.last_write;
    auto stored = opening.file->store_bitmaps({bitmap}, true);
    worked("store bitmaps", stored);
    return stored;
}

void Workload::check_bitmap(Opening& opening) {
    const auto bitmaps = opening.file->bitmaps(true);
    if (!worked("load bitmaps", bitmaps) || bitmaps->empty() || !opening.is_current()) return;
    const StoredBitmap& bitmap = bitmaps->front();
    if (!bitmap.is_consistent) return;
    const auto stored = opening.model.bitmap_tags.find(load_le<uint64_t>(bitmap.bits, 0));
    if (stored == opening.model.bitmap_tags.end() || stored->second != opening.model.last_write)
        violation("a bitmap counts as consistent, and misses a write");
}

// A failure ends the opening: a job that timed out may still be carried out.
Result<> Workload::use_service(Opening& opening) {
    switch (random_.below(10)) {
        case 0:
            return revert(opening);
        case 1:
        case 2:
            return move_into(opening);
        case 3:
            return track_changes(opening);
        case 4: {
            const auto freed = opening.file->compact();
            return worked("compact", freed) ? Result<>() : Failure(freed.error());
        }
        case 5:
            // A run that is long enough to be worth an offload.
            return opening.file->has_blocks()
                       ? write(opening, random_.below(2) * block_size / cell_size, 256)
                       : Result<>();
        default:
            snapshot(opening);
            return {};
    }
}

void Workload::grow() {
    if (world_.spare_lun != nullptr && volume_.layout().parts.empty()) {
        const auto open = [array = world_.spare_lun, host = host_] {
            return open_lun(*array, host);
        };
        worked("span", volume_.span(open, false));
        return;
    }
    if (volume_.layout().superblock.added_regions > 1) return;
    Array& array =
        world_.spare_lun != nullptr && random_.one_in(2) ? *world_.spare_lun : world_.array;
    array.info.size += 16 * MiB;
    worked("grow", volume_.grow());
}

}  // namespace vmfs::sim
