// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/system_file.h"

#include <bit>

namespace vmfs {

std::string_view name_of(Resource kind) {
    constexpr std::array names{"descriptor", "pointer block", "sub-block", "file block"};
    return names.at(static_cast<size_t>(kind) - 1);
}

uint64_t size_of(Resource kind, uint32_t sector_size) {
    const std::array<uint64_t, 4> sizes{uint64_t{records_per_descriptor} * sector_size,
                                        uint64_t{records_per_page} * sector_size, sub_block_size,
                                        block_size};
    return sizes.at(static_cast<size_t>(kind) - 1);
}

std::string_view Cluster::flaw() const {
    if (total == 0 || total > most_resources || initialized > total) return "size";
    uint32_t used = 0;
    for (size_t at = 0; at < used_bits.size(); at += 8) {
        const auto word = load_le<uint64_t>(used_bits, at);
        if (word != 0 && at * 8 + std::bit_width(word) > total) return "bitmap";
        used += std::popcount(word);
    }
    return free == total - used ? "" : "free count";
}

void Cluster::mark(uint32_t index, bool used) {
    INVARIANT(index < total && is_used(index) != used);
    used_bits.at(index / 8) ^= 1U << index % 8;
    free = used ? free - 1 : free + 1;
}

void Cluster::set_awaits_unmap(uint32_t index, bool awaits) {
    if (awaits_unmap(index) != awaits) unmap_bits.at(index / 16) ^= 1U << index / 2 % 8;
}

std::string_view SystemFile::flaw() const {
    if (!is_known(kind, Resource::file_block)) return "kind";
    if (sector_size == 0 || resource_size != size_of(kind, sector_size)) return "resource size";
    if (resource_count == 0 || resource_count > largest_volume / resource_size) return "count";
    if (per_cluster == 0 || per_cluster > Cluster::most_resources || clusters_per_group == 0 ||
        clusters_per_group > 1024) {
        return "cluster size";
    }
    const bool whole_sectors =
        (first_group.value | group_size | resources_offset) % sector_size == 0;
    if (!whole_sectors || within_part(first_group.value) > largest_volume ||
        resources_offset > GiB ||
        resources_offset < (uint64_t{2} + count_records()) * clusters_per_group * sector_size ||
        group_size < resources_offset + per_group() * resource_size ||
        group_size > largest_volume / std::max<uint64_t>(group_count() - 1, 1)) {
        return "group layout";
    }
    return {};
}

uint32_t SystemFile::resources_in(uint64_t cluster) const {
    return static_cast<uint32_t>(
        std::min<uint64_t>(per_cluster, resource_count - cluster * per_cluster));
}

VolumeOffset SystemFile::cluster_lock(uint64_t cluster) const {
    return first_group + cluster / clusters_per_group * group_size +
           cluster % clusters_per_group * 2 * sector_size;
}

VolumeOffset SystemFile::count_record(uint64_t cluster, uint32_t number) const {
    const uint64_t sector =
        uint64_t{2} * clusters_per_group + cluster % clusters_per_group * count_records() + number;
    return first_group + cluster / clusters_per_group * group_size + sector * sector_size;
}

VolumeOffset SystemFile::address_of(uint64_t resource) const {
    return first_group + resource / per_group() * group_size + resources_offset +
           resource % per_group() * resource_size;
}

std::optional<uint64_t> SystemFile::index_of(VolumeOffset address) const {
    if (address < address_of(0) || address >= end()) return std::nullopt;
    const uint64_t distance = address - address_of(0);
    const uint64_t index =
        distance / group_size * per_group() + distance % group_size / resource_size;
    if (address_of(index) != address) return std::nullopt;
    return index;
}

Result<Cluster> decode_cluster(const Record& record, const SystemFile& file, uint64_t index) {
    Cluster cluster = TRY(decode<Cluster>(record));
    if (cluster.total != file.resources_in(index)) {
        return fail(Code::corrupt,
                    "the resource cluster at byte {} is damaged: its size is not valid",
                    record.address().value);
    }
    return cluster;
}

Result<std::vector<ClusterGlimpse>> read_group(const Disk& disk, const SystemFile& file,
                                               uint64_t group) {
    const uint64_t first = group * file.clusters_per_group;
    const uint64_t count =
        std::min<uint64_t>(file.clusters_per_group, file.cluster_count() - first);
    const auto records = TRY(disk.read_raw(file.cluster_lock(first), 2 * count));
    std::vector<ClusterGlimpse> glimpses;
    for (uint64_t step = 0; step < count; step++) {
        const VolumeOffset address = file.cluster_record(first + step);
        Result<Record> record = records[2 * step + 1];
        if (!disk.verify(*record, Cluster::type, address))
            record = disk.read(address, Cluster::type);
        if (!record && record.error().code != Code::corrupt) return Failure(record.error());
        glimpses.push_back({first + step, record ? decode_cluster(*record, file, first + step)
                                                 : Failure(record.error())});
    }
    return glimpses;
}

}  // namespace vmfs
