// SPDX-License-Identifier: GPL-2.0-or-later
// Resources, and the system files that hold them.
//
// A system file is a header and a row of cluster groups. A group starts with a lock and
// a cluster record for each of its clusters, so that one read shows all its free space.
#pragma once

#include <optional>

#include "volume/superblock.h"

namespace vmfs {

enum class Resource : uint32_t { descriptor = 1, pointer_block = 2, sub_block = 3, file_block = 4 };
inline constexpr std::array all_resources{Resource::descriptor, Resource::pointer_block,
                                          Resource::sub_block, Resource::file_block};
std::string_view name_of(Resource kind);

inline constexpr uint32_t records_per_descriptor = 4;
inline constexpr uint32_t records_per_page = 16;  // a page is one pointer block
inline constexpr uint64_t sub_block_size = 8 * KiB;
uint64_t size_of(Resource kind, uint32_t sector_size);

struct Cluster {
    static constexpr RecordType type{"CLUS", "resource cluster"};
    static constexpr uint32_t most_resources = 2048;

    uint32_t total = 0;
    uint32_t free = 0;
    // Descriptors are written for the first time when they are first needed.
    uint32_t initialized = 0;
    uint32_t counted = 0;  // a bit for each of its records of share counts that has been written
    // A bit for each pair of resources, of which one was freed and may still take space on the
    // array.
    std::array<uint8_t, most_resources / 16> unmap_bits{};
    std::array<uint8_t, most_resources / 8> used_bits{};

    static void layout(const auto& io, auto& self) {
        io(32, self.total);
        io(36, self.free);
        io(40, self.initialized);
        io(44, self.counted);
        io(128, self.unmap_bits);
        io(256, self.used_bits);
    }
    [[nodiscard]] std::string_view flaw() const;

    [[nodiscard]] bool is_used(uint32_t index) const {
        return (used_bits.at(index / 8) >> index % 8 & 1) != 0;
    }
    // Changes the state of a resource that is in the other one.
    void mark(uint32_t index, bool used);

    [[nodiscard]] bool awaits_unmap(uint32_t index) const {
        return (unmap_bits.at(index / 16) >> index / 2 % 8 & 1) != 0;
    }
    void set_awaits_unmap(uint32_t index, bool awaits);
};

// For each resource, how many more pointers than one lead to it.
struct ShareCounts {
    static constexpr RecordType type{"SHAR", "record of share counts"};
    static constexpr uint32_t per_record = 224;

    std::array<uint16_t, per_record> counts{};

    static void layout(const auto& io, auto& self) { io(64, self.counts); }
    [[nodiscard]] static std::string_view flaw() { return {}; }
};

struct SystemFile {
    static constexpr RecordType type{"SYSF", "system file header"};

    Resource kind = Resource::descriptor;
    uint32_t sector_size = 0;
    uint64_t resource_size = 0;
    uint64_t resource_count = 0;
    uint32_t per_cluster = 0;
    uint32_t clusters_per_group = 0;
    VolumeOffset first_group;
    uint64_t group_size = 0;
    uint64_t resources_offset = 0;  // within a group

    static void layout(const auto& io, auto& self) {
        io(32, self.kind);
        io(36, self.sector_size);
        io(40, self.resource_size);
        io(48, self.resource_count);
        io(56, self.per_cluster);
        io(60, self.clusters_per_group);
        io(64, self.first_group);
        io(72, self.group_size);
        io(80, self.resources_offset);
    }
    [[nodiscard]] std::string_view flaw() const;

    [[nodiscard]] uint64_t per_group() const { return uint64_t{per_cluster} * clusters_per_group; }
    [[nodiscard]] uint64_t cluster_count() const { return divide_up(resource_count, per_cluster); }
    [[nodiscard]] uint64_t group_count() const { return divide_up(resource_count, per_group()); }
    [[nodiscard]] uint32_t resources_in(uint64_t cluster) const;
    [[nodiscard]] VolumeOffset cluster_lock(uint64_t cluster) const;
    [[nodiscard]] VolumeOffset cluster_record(uint64_t cluster) const {
        return cluster_lock(cluster) + sector_size;
    }
    [[nodiscard]] uint32_t count_records() const {
        return divide_up(per_cluster, ShareCounts::per_record);
    }
    [[nodiscard]] VolumeOffset count_record(uint64_t cluster, uint32_t number) const;
    [[nodiscard]] VolumeOffset address_of(uint64_t resource) const;
    // Nothing, unless one of this file's resources starts exactly there.
    [[nodiscard]] std::optional<uint64_t> index_of(VolumeOffset address) const;
    [[nodiscard]] VolumeOffset end() const {
        return address_of(resource_count - 1) + resource_size;
    }
};

// A resource, by its place in a system file.
struct Seat {
    const SystemFile* file;
    uint64_t resource;

    [[nodiscard]] uint64_t cluster() const { return resource / file->per_cluster; }
    [[nodiscard]] uint32_t in_cluster() const { return resource % file->per_cluster; }
};

// What a group's one read showed of a cluster. It was read without the lock.
struct ClusterGlimpse {
    uint64_t index;
    Result<Cluster> cluster;
};
Result<std::vector<ClusterGlimpse>> read_group(const Disk& disk, const SystemFile& file,
                                               uint64_t group);
// Decodes a cluster's record, and checks it against the system file.
Result<Cluster> decode_cluster(const Record& record, const SystemFile& file, uint64_t index);

}  // namespace vmfs
