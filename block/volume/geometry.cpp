// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/geometry.h"

#include <bit>
#include <numeric>

#include "base/text.h"

namespace vmfs {
namespace {

constexpr uint32_t most_clusters_per_group = 64;
// Enough that members seldom meet in one, and few enough that a large file needs few locks.
constexpr uint64_t wanted_clusters = 256;
constexpr uint64_t smallest_cluster = 16;
constexpr uint64_t ample_cluster = 512;

struct Alignment {
    uint64_t unit;
    uint64_t origin;

    [[nodiscard]] VolumeOffset up(VolumeOffset offset) const {
        const uint64_t within = within_part(offset.value);
        return offset + (round_up(within - origin % unit, unit) + origin % unit - within);
    }
};

// The unit is left out where it would waste more than a sixty-fourth of the LUN.
Alignment alignment_for(const LunInfo& lun, uint64_t least, uint64_t wanted) {
    const uint64_t unit = std::lcm(least, std::max<uint64_t>(wanted, 1));
    return {unit <= std::min(lun.size / 64, 256 * MiB) ? unit : least, lun.first_aligned};
}

uint64_t cluster_size_for(Resource kind, uint64_t count) {
    uint64_t size = std::bit_floor(count / wanted_clusters);
    // A large volume has a cluster of each kind for every member.
    if (kind != Resource::file_block)
        size = std::min(size, std::max(std::bit_floor(count / most_slots), ample_cluster));
    return std::clamp<uint64_t>(size, smallest_cluster, Cluster::most_resources);
}

SystemFile plan_file(Resource kind, uint64_t count, VolumeOffset start, Alignment alignment,
                     uint32_t sector_size) {
    SystemFile file{kind, sector_size, size_of(kind, sector_size), count};
    file.per_cluster = cluster_size_for(kind, count);
    file.clusters_per_group = std::min<uint64_t>(most_clusters_per_group, file.cluster_count());
    const uint64_t records = 2 + file.count_records();
    file.first_group = alignment.up(start);
    file.resources_offset =
        round_up(file.clusters_per_group * records * sector_size, alignment.unit);
    file.group_size =
        file.resources_offset + round_up(file.per_group() * file.resource_size, alignment.unit);
    return file;
}

void plan_logs(Superblock& superblock, Alignment alignment) {
    const uint64_t blocks = superblock.size / block_size;
    // A member that could not have one block to itself needs no slot.
    superblock.slot_count = std::min<uint64_t>(most_slots, blocks);
    superblock.slots = alignment.up({header_area_end + alignment.origin % alignment.unit});
    superblock.logs = alignment.up(superblock.slot_table().claim(superblock.slot_count));
    const uint64_t each =
        std::clamp(std::bit_floor(superblock.size / 512 / most_slots), 64 * KiB, MiB);
    superblock.ledger_size = each / 4;
    superblock.journal_size = each - superblock.ledger_size;
}

Alignment fine_alignment(const LunInfo& lun) {
    return alignment_for(lun, 4 * KiB, lun.physical_block_size);
}

// The four system files, from `next` to the LUN's end, in numbers that suit `lun.size`.
RegionFiles plan_files(const LunInfo& lun, uint32_t sector, VolumeOffset next, uint64_t end) {
    const Alignment fine = fine_alignment(lun);
    const uint64_t blocks = lun.size / block_size;
    const auto share = [&](Resource kind, uint64_t fraction) {
        return lun.size / fraction / size_of(kind, sector);
    };
    // A block far from all others needs a pointer block or two to itself.
    const uint64_t pages = std::min(2 * blocks, 8192 + blocks / 8) + 256;
    const std::array<uint64_t, 3> counts{
        std::clamp<uint64_t>(share(Resource::descriptor, 256), 128, 1 << 20),
        std::min(pages, std::max<uint64_t>(share(Resource::pointer_block, 32), 64)),
        std::clamp<uint64_t>(share(Resource::sub_block, 256), 64, 1 << 20)};
    RegionFiles files;
    for (size_t index = 0; index < counts.size(); index++) {
        files.at(index) = plan_file(all_resources.at(index), counts.at(index), next, fine, sector);
        next = files.at(index).end();
    }

    const Alignment coarse = alignment_for(
        lun, block_size, std::lcm(fine.unit, std::max<uint64_t>(lun.unmap_granularity, 1)));
    SystemFile& file = files.back() = plan_file(Resource::file_block, blocks, next, coarse, sector);
    const uint64_t room = end - within_part(file.first_group.value);
    const uint64_t last = room % file.group_size;
    file.resource_count =
        room / file.group_size * file.per_group() +
        std::min((last - std::min(last, file.resources_offset)) / block_size, file.per_group());
    return files;
}

}  // namespace

Result<Layout> plan_layout(const LunInfo& lun) {
    if (lun.size < smallest_volume || lun.size > largest_volume) {
        return fail(Code::invalid, "it has {}, and a volume has from {} to {}",
                    human_size(lun.size), human_size(smallest_volume), human_size(largest_volume));
    }
    Layout layout;
    Superblock& superblock = layout.superblock;
    superblock.sector_size = lun.sector_size;
    superblock.size = lun.size;
    plan_logs(superblock, fine_alignment(lun));
    const RegionFiles files =
        plan_files(lun, lun.sector_size, superblock.ledger(superblock.slot_count), lun.size);
    layout.files.assign(files.begin(), files.end());
    superblock.root = files.front().address_of(0);
    return layout;
}

Result<Region> plan_region(LunInfo lun, uint32_t sector_size, VolumeOffset start) {
    const uint64_t end = round_down(lun.size, sector_size);
    const uint64_t first = within_part(start.value);
    if (end > largest_volume)
        return fail(Code::too_large, "a LUN has at most {}", human_size(largest_volume));
    lun.size = end - std::min(end, first);
    if (lun.size < smallest_region) {
        return fail(Code::invalid,
                    "it has {} that the volume does not, and growth needs at least {}",
                    human_size(lun.size), human_size(smallest_region));
    }
    return Region{start + lun.size, plan_files(lun, sector_size, start, end)};
}

}  // namespace vmfs
