// SPDX-License-Identifier: GPL-2.0-or-later
// Where everything is on one volume. It starts with one region, which is a system file of each
// kind. Each growth adds a region, on a LUN that it has or on a further one.
#pragma once

#include "volume/system_file.h"

namespace vmfs {

using RegionFiles = std::array<SystemFile, all_resources.size()>;

struct Region {
    static constexpr RecordType type{"REGN", "region record"};

    VolumeOffset end;
    RegionFiles files;

    static void layout(const auto& io, auto& self) {
        constexpr size_t fields_size = 56;
        io(32, self.end);
        for (size_t index = 0; index < self.files.size(); index++) {
            SystemFile::layout(
                [&](size_t at, auto& field) { io(at + 32 + index * fields_size, field); },
                self.files[index]);
        }
    }
    [[nodiscard]] std::string_view flaw() const;
};

// What the first LUN records of a further one.
struct PartEntry {
    static constexpr RecordType type{"PART", "record of a spanned LUN"};

    std::string device_id;
    std::string name;  // where it was last seen

    static void layout(const auto& io, auto& self) {
        io.text(96, 160, self.device_id);
        io.text(256, 256, self.name);
    }
    [[nodiscard]] static std::string_view flaw() { return {}; }
};

// What a further LUN has in the places of the superblock and its backup.
struct PartLabel {
    static constexpr RecordType type{"SPAN", "label of a spanned LUN"};

    uint32_t number = 0;
    Uuid uuid{};
    std::string device_id;
    std::string head_name;

    static void layout(const auto& io, auto& self) {
        io(32, self.number);
        io(uuid_offset, self.uuid);
        io.text(96, 160, self.device_id);
        io.text(256, 256, self.head_name);
    }
    [[nodiscard]] std::string_view flaw() const {
        return number == 0 || number >= most_parts ? "number" : "";
    }
};

struct Layout {
    Superblock superblock;
    std::vector<SystemFile> files = {};          // region by region
    std::vector<VolumeOffset> region_ends = {};  // of those that were added
    std::vector<PartEntry> parts = {};           // from the second LUN on

    static Result<Layout> read(const FoundSuperblock& found, VolumeOffset area);
    // The sealed records of a header area, without the lock. The superblock is the first.
    [[nodiscard]] std::vector<Record> records(const Disk& disk, VolumeOffset area) const;
    [[nodiscard]] VolumeOffset part_entry(VolumeOffset area, size_t number) const;
    void add(const Region& region);

    [[nodiscard]] std::vector<const SystemFile*> files_of(Resource kind) const;
    [[nodiscard]] uint64_t count_of(Resource kind) const;
    [[nodiscard]] uint64_t size_of(Resource kind) const {
        return vmfs::size_of(kind, superblock.sector_size);
    }
    // How much of a LUN the volume has.
    [[nodiscard]] uint64_t size_of_part(size_t number) const;

    // For addresses that came from the disk.
    [[nodiscard]] Result<Seat> seat_of(Resource kind, VolumeOffset address) const;
    [[nodiscard]] bool is_in_system_file(VolumeOffset address) const;
};

}  // namespace vmfs
