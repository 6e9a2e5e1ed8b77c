// SPDX-License-Identifier: GPL-2.0-or-later
// The workload's ways past a file's own I/O: block lists, differences and raw device mappings.
#include "sim/workload.h"
#include "volume/block_list.h"

namespace vmfs::sim {
namespace {

constexpr uint64_t cells_per_grain = grain_size / cell_size;

bool must_differ(const FileModel& one, const FileModel& other, uint64_t cell) {
    const auto theirs = other.expected(cell, 1).front();
    return std::ranges::none_of(one.expected(cell, 1).front(),
                                [&](uint64_t version) { return theirs.contains(version); });
}

bool must_agree(const FileModel& one, const FileModel& other, uint64_t grain) {
    const auto ours = one.expected(grain * cells_per_grain, cells_per_grain);
    return ours == other.expected(grain * cells_per_grain, cells_per_grain) &&
           std::ranges::all_of(ours, [](const auto& versions) { return versions.size() == 1; });
}

}  // namespace

// As a backup client would, which keeps to the member's lease.
void Workload::read_by_list(Opening& opening) {
    const uint64_t first = round_down(any_cell(opening), cells_per_grain);
    const Buffer data(4 * grain_size);
    const auto ranges = list_blocks(*opening.file, first * cell_size, data.size());
    if (!worked("list blocks", ranges)) return;
    const auto before = opening.model.expected(first, data.size() / cell_size);
    Lun& lun = volume_.lun();
    for (const PlacedRange& range : *ranges) {
        const Buffer sectors(round_up(range.length, lun.info().sector_size));
        if (!worked("read by the list", lun.read(range.address.value, sectors, lun.bounded())))
            return;
        std::ranges::copy(sectors.bytes(0, range.length),
                          data.bytes().subspan(range.offset - first * cell_size).begin());
    }
    opening.model.check(first, data.bytes(), opening.is_current() ? &before : nullptr);
}

Result<> Workload::write_by_list(Opening& opening) {
    File& file = *opening.file;
    TRY(file.outdate_bitmaps());
    const uint64_t first = round_down(any_cell(opening), cells_per_grain);
    const Buffer data(random_.between(1, 3) * grain_size);
    const auto ranges = TRY(open_blocks(process_, file, first * cell_size, data.size()));
    // Opening them must change nothing.
    TRY(read(opening, first, data.size() / cell_size));
    if (!opening.is_current()) return {};
    Lun& lun = volume_.lun();
    TRY(change(opening, opening.model.begin_write(first, data.bytes()), [&]() -> Result<> {
        for (const PlacedRange& range : ranges) {
            TRY(lun.write(range.address.value,
                          data.bytes(range.offset - first * cell_size, range.length),
                          Durability::cached, lun.bounded()));
        }
        return {};
    }));
    return flush(opening);
}

void Workload::restore_file() {
    auto opened = volume_.open_file(any_file(), LockMode::exclusive);
    if (!worked("open to restore", opened)) return;
    FileModel& model = world_.model_of(**opened);
    Opening opening{std::move(*opened), model};
    hold(opening, LockMode::exclusive);
    if (opening.file->has_blocks()) worked("restore", write_by_list(opening));
    let_go(opening, [&] { return opening.file->close(); });
}

void Workload::compare_with_another(Opening& one) {
    auto opened = volume_.open_file(any_file(), LockMode::shared);
    if (!worked("open to compare", opened)) return;
    FileModel& model = world_.model_of(**opened);
    Opening other{std::move(*opened), model};
    hold(other, LockMode::shared);
    const bool is_exact = random_.one_in(2);
    const auto ranges = list_differences(process_, *one.file, *other.file, is_exact);
    if (worked("compare", ranges) && one.is_current() && other.is_current()) {
        for (const uint64_t cell : one.model.written_cells()) {
            const auto has_it = [&](const ByteRange& range) {
                return cell * cell_size - range.offset < range.length;
            };
            if (must_differ(one.model, model, cell) && std::ranges::none_of(*ranges, has_it))
                violation(fmt::format("a difference in cell {} is not listed", cell));
        }
        for (const ByteRange& range : *ranges) {
            if (is_exact && must_agree(one.model, model, range.offset / grain_size))
                violation(fmt::format("equal bytes at {} are listed as different", range.offset));
        }
    }
    let_go(other, [&] { return other.file->close(); });
}

// Both names compete for the one device.
void Workload::use_mapping() {
    const VolumePath path = path_of(random_.one_in(4) ? "/d0/mapping" : "/mapping");
    const auto open = [&device = world_.device, host = host_] { return open_lun(device, host); };
    if (random_.one_in(4)) worked("remove mapping", volume_.remove(path));
    worked("map", volume_.map_device(path, {}, open, random_.one_in(2)));
    auto opened = volume_.open_file(path, LockMode::exclusive);
    if (!worked("open mapping", opened)) return;
    FileModel& model = world_.model_of(**opened);
    Opening opening{std::move(*opened), model};
    hold(opening, LockMode::exclusive);
    for (uint64_t left = random_.between(1, 4); left > 0 && opening.number != 0; left--) {
        if (!burst(opening)) break;
        if (opening.is_current() && random_.one_in(4) && !pause_as_if_migrating(opening)) break;
    }
    let_go(opening, [&] { return opening.file->close(); });
}

}  // namespace vmfs::sim
