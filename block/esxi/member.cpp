// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/member.h"

#include <set>

#include "esxi/layout.h"

namespace vmfs::esxi {
namespace {

constexpr uint64_t manager_offset = 1 * MiB;
constexpr uint32_t manager_magic = 0xc001d00d;
constexpr uint64_t volume_entry_size = 512;
constexpr uint64_t member_names_offset = 0x7e000;
constexpr uint64_t member_name_size = 256;
constexpr uint64_t first_table_offset = 0x80000;
constexpr uint64_t extents_per_table = 8192;
constexpr uint64_t extent_entry_size = 128;
constexpr uint64_t largest_volume = 1024 * TiB;

Result<uint32_t> magic_at(const Partition& partition, uint64_t offset) {
    if (!partition.holds(offset, 512)) return 0;
    return Fields(TRY(partition.read(offset, 512)).bytes()).u32(0);
}

// Reads the header, then the volume's entry, then the extent tables.
class MemberReader {
public:
    explicit MemberReader(const Partition& partition) : partition_(partition) {
        member_.partition = partition;
    }

    Result<Member> read() {
        const Buffer block = TRY(partition_.read(manager_offset, 512));
        const Fields header(block.bytes());
        const uint32_t version = header.u32(0x04);
        if (version < 3 || version > 6) {
            return fail(Code::unsupported, "unknown volume manager version {}", version);
        }
        header_size_ = version == 6 ? header.u32(0xca) : 512;
        if (version == 6 && header_size_ != 4096) {
            return fail(Code::unsupported, "unknown volume manager alignment {}", header_size_);
        }
        member_.device_uuid = header.uuid(0x82);
        TRY(read_volume_entry(header.u32(0x66)));
        TRY(read_names());
        TRY(read_regions(header));
        return std::move(member_);
    }

private:
    Result<> read_volume_entry(uint32_t count) {
        if (count != 1) {
            return fail(Code::unsupported, "the volume manager lists {} volumes, not one", count);
        }
        const Buffer block = TRY(partition_.read(manager_offset + header_size_, volume_entry_size));
        const Fields entry(block.bytes());
        const uint32_t state = entry.u32(0x10);
        if (state == 2 || state == 3) {
            return fail(Code::unsupported,
                        "ESXi has not finished resignaturing it (state {}); let it finish", state);
        }
        if (state != 1) return fail(Code::unsupported, "unknown volume state {}", state);
        member_.volume_size = entry.u64(0x00);
        member_.volume_uuid = entry.uuid(0x54);
        member_.snapshot = entry.u32(0x64);
        local_id_ = entry.u32(0x70);
        member_.member_count = entry.u32(0x90);
        if (member_.volume_size > largest_volume || member_.member_count > most_members) {
            return fail(Code::corrupt, "the volume claims {} bytes on {} LUNs", member_.volume_size,
                        member_.member_count);
        }
        return {};
    }

    Result<> read_names() {
        const Buffer block = TRY(partition_.read(
            manager_offset + header_size_ + member_names_offset, most_members * member_name_size));
        for (size_t index = 0; index < member_.member_count; ++index) {
            member_.member_names.emplace_back(
                Fields(block.bytes()).text(index * member_name_size, member_name_size));
        }
        return {};
    }

    Result<> read_regions(const Fields& header) {
        entries_left_ = header.u32(0x6a);
        if (entries_left_ > most_extents) {
            return fail(Code::too_large, "it has {} extents; the limit is {}", entries_left_,
                        most_extents);
        }
        TRY(read_tables(manager_offset, std::max(header.u32(0xbe), 1U)));
        std::set<uint64_t> seen{manager_offset};
        for (uint64_t region = header.u64(0xc2); entries_left_ > 0;) {
            if (region == 0) {
                return fail(Code::corrupt, "its extent tables end {} entries early", entries_left_);
            }
            if (!seen.insert(region).second) {
                return fail(Code::corrupt, "its extent tables form a loop at offset {}", region);
            }
            const Buffer block = TRY(partition_.read(region, 512));
            const Fields next(block.bytes());
            if (next.u32(0x00) != manager_magic || next.u32(0x04) == 0) {
                return fail(Code::corrupt, "there are no extent tables at offset {}", region);
            }
            TRY(read_tables(region, next.u32(0x04)));
            region = next.u64(0x10);
        }
        return {};
    }

    Result<> read_tables(uint64_t region, uint32_t tables) {
        const uint64_t bitmap_size = std::max<uint64_t>(header_size_, 1024);
        const uint64_t stride = bitmap_size + extents_per_table * extent_entry_size;
        for (uint64_t table = 0; table < tables && entries_left_ > 0; ++table) {
            const uint64_t count = std::min(entries_left_, extents_per_table);
            const uint64_t offset =
                region + header_size_ + first_table_offset + table * stride + bitmap_size;
            const Buffer entries = TRY(partition_.read(offset, count * extent_entry_size));
            for (uint64_t index = 0; index < count; ++index) {
                TRY(add_extent(
                    Fields(entries.bytes(index * extent_entry_size, extent_entry_size))));
            }
            entries_left_ -= count;
        }
        return {};
    }

    Result<> add_extent(const Fields& entry) {
        if (entry.u8(0x00) == 0 || entry.u32(0x05) != local_id_) return {};
        const Extent extent{.volume_offset = entry.u64(0x11),
                            .partition_offset = entry.u64(0x09),
                            .length = entry.u64(0x19)};
        if (extent.length == 0 || !fits(extent.volume_offset, extent.length, largest_volume)) {
            return fail(Code::corrupt, "an extent claims {} bytes at volume offset {}",
                        extent.length, extent.volume_offset);
        }
        TRY(partition_.require(extent.partition_offset, extent.length));
        if (!member_.extents.empty()) {
            Extent& last = member_.extents.back();
            if (last.volume_offset + last.length == extent.volume_offset &&
                last.partition_offset + last.length == extent.partition_offset) {
                last.length += extent.length;
                return {};
            }
        }
        member_.extents.push_back(extent);
        return {};
    }

    const Partition& partition_;
    Member member_;
    uint64_t header_size_ = 0;
    uint32_t local_id_ = 0;
    uint64_t entries_left_ = 0;
};

}  // namespace

Result<bool> is_member(const Partition& partition) {
    if (TRY(magic_at(partition, manager_offset)) == manager_magic) return true;
    return is_file_system_magic(TRY(magic_at(partition, file_system_header.value)));
}

Result<Member> read_member(const Partition& partition) {
    if (TRY(magic_at(partition, manager_offset)) == manager_magic) {
        auto member = MemberReader(partition).read();
        if (member || member.error().message.starts_with(partition.name())) return member;
        return Failure(member.error().about(partition.name()));
    }
    TRY(partition.require(0, partition.length));
    return Member{.partition = partition,
                  .volume_size = partition.length,
                  .extents = {{.length = partition.length}}};
}

}  // namespace vmfs::esxi
