// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/layout.h"

namespace vmfs {
namespace {

// From the start of a header area.
constexpr uint64_t part_table = 128 * KiB;
constexpr uint64_t region_table = 256 * KiB;

Result<> check_region(const Superblock& superblock, const Region& region, VolumeOffset taken) {
    for (size_t index = 0; index < region.files.size(); index++) {
        const SystemFile& file = region.files.at(index);
        if (file.kind != all_resources.at(index) || file.sector_size != superblock.sector_size ||
            file.first_group < taken || file.end() > region.end) {
            return fail(Code::corrupt, "the system file of {}s does not fit the volume",
                        name_of(all_resources.at(index)));
        }
        taken = file.end();
    }
    return {};
}

}  // namespace

std::string_view Region::flaw() const {
    for (const SystemFile& file : files) {
        if (const std::string_view found = file.flaw(); !found.empty()) return found;
    }
    return within_part(end.value) > largest_volume ? "end" : "";
}

Result<Layout> Layout::read(const FoundSuperblock& found, VolumeOffset area) {
    const Superblock& superblock = found.superblock;
    const Disk& disk = found.disk;
    Region first{{superblock.size}};
    const auto headers = TRY(disk.read(disk.after(area, 1), SystemFile::type, first.files.size()));
    for (size_t index = 0; index < headers.size(); index++)
        first.files.at(index) = TRY(decode<SystemFile>(headers[index]));
    TRY(check_region(superblock, first, superblock.ledger(superblock.slot_count)));

    Layout layout{superblock, {first.files.begin(), first.files.end()}};
    TRY(layout.seat_of(Resource::descriptor, superblock.root));
    for (size_t number = 1; number <= superblock.added_luns; number++)
        layout.parts.push_back(TRY(disk.read<PartEntry>(layout.part_entry(area, number))));
    for (uint32_t index = 0; index < superblock.added_regions; index++) {
        const auto region = TRY(disk.read<Region>(disk.after(area + region_table, index)));
        const size_t part = part_of(region.end.value);
        if (part > superblock.added_luns)
            return fail(Code::corrupt, "region {} is on a LUN that the volume lacks", index + 2);
        TRY(check_region(superblock, region, {start_of_part(part) + layout.size_of_part(part)}));
        layout.add(region);
    }
    return layout;
}

void Layout::add(const Region& region) {
    files.insert(files.end(), region.files.begin(), region.files.end());
    region_ends.push_back(region.end);
}

VolumeOffset Layout::part_entry(VolumeOffset area, size_t number) const {
    return area + part_table + number * superblock.sector_size;
}

std::vector<Record> Layout::records(const Disk& disk, VolumeOffset area) const {
    constexpr size_t kinds = all_resources.size();
    std::vector<Record> all{disk.sealed(encode(superblock), area)};
    for (size_t index = 0; index < kinds; index++)
        all.push_back(disk.sealed(encode(files[index]), disk.after(area, 1 + index)));
    for (size_t index = 0; index < parts.size(); index++)
        all.push_back(disk.sealed(encode(parts[index]), part_entry(area, index + 1)));
    for (size_t index = 0; index < region_ends.size(); index++) {
        Region region{region_ends[index]};
        std::copy_n(&files[(index + 1) * kinds], kinds, region.files.begin());
        all.push_back(disk.sealed(encode(region), disk.after(area + region_table, index)));
    }
    return all;
}

std::vector<const SystemFile*> Layout::files_of(Resource kind) const {
    std::vector<const SystemFile*> chosen;
    for (const SystemFile& file : files) {
        if (file.kind == kind) chosen.push_back(&file);
    }
    return chosen;
}

uint64_t Layout::count_of(Resource kind) const {
    uint64_t count = 0;
    for (const SystemFile& file : files) count += file.kind == kind ? file.resource_count : 0;
    return count;
}

uint64_t Layout::size_of_part(size_t number) const {
    uint64_t size = number == 0 ? superblock.size : header_area_end;
    for (const VolumeOffset end : region_ends) {
        if (part_of(end.value) == number) size = within_part(end.value);
    }
    return size;
}

Result<Seat> Layout::seat_of(Resource kind, VolumeOffset address) const {
    for (const SystemFile& file : files) {
        if (file.kind != kind) continue;
        if (const auto index = file.index_of(address)) return Seat{&file, *index};
    }
    return fail(Code::corrupt, "metadata points to byte {}, where there is no {}", address.value,
                name_of(kind));
}

bool Layout::is_in_system_file(VolumeOffset address) const {
    return std::ranges::any_of(files, [&](const SystemFile& file) {
        return address >= file.first_group && address < file.end();
    });
}

}  // namespace vmfs
