// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/partitions.h"

#include <isa-l/crc.h>

#include <array>

namespace vmfs::esxi {
namespace {

using Partitions = std::vector<Partition>;

constexpr std::array<uint8_t, 16> gpt_vmfs_type{0x2a, 0xe0, 0x31, 0xaa, 0x0f, 0x40, 0xdb, 0x11,
                                                0x95, 0x90, 0x00, 0x0c, 0x29, 0x11, 0xd1, 0xb8};
constexpr uint64_t largest_gpt_table = 1 * MiB;
constexpr uint64_t last_addressable_sector = uint64_t{1} << 50;

constexpr uint64_t mbr_sector = 512;
constexpr uint8_t mbr_vmfs_type = 0xfb;
constexpr uint8_t mbr_protective_type = 0xee;
constexpr unsigned most_mbr_partitions = 256;

uint32_t gpt_checksum(ConstBytes bytes) {
    return crc32_gzip_refl(0, bytes.data(), bytes.size());
}

Partition part_of(const Partition& whole, unsigned number, uint64_t start, uint64_t length) {
    return {whole.device, whole.device_size, number, start, length};
}

// Nothing if there is no intact GPT whose header is in that sector.
Result<std::optional<Partitions>> read_gpt(const Partition& whole, uint64_t sector_size,
                                           uint64_t sector) {
    if (!whole.holds(sector * sector_size, sector_size)) return std::nullopt;
    const Buffer block = TRY(whole.read(sector * sector_size, sector_size));
    const Fields header(block.bytes());
    const uint32_t header_size = header.u32(12);
    const uint32_t checksum = header.u32(16);
    if (header.text(0, 8) != "EFI PART" || header_size < 92 || header_size > sector_size) {
        return std::nullopt;
    }
    store_le<uint32_t>(block.bytes(), 16, 0);
    if (gpt_checksum(header.bytes(0, header_size)) != checksum) return std::nullopt;

    const uint64_t table_sector = header.u64(72);
    const uint64_t count = header.u32(80);
    const uint64_t entry_size = header.u32(84);
    if (entry_size < 128 || count == 0 || count * entry_size > largest_gpt_table ||
        table_sector > last_addressable_sector ||
        !whole.holds(table_sector * sector_size, count * entry_size)) {
        return std::nullopt;
    }
    const Buffer table = TRY(whole.read(table_sector * sector_size, count * entry_size));
    if (gpt_checksum(table.bytes()) != header.u32(88)) return std::nullopt;

    Partitions found;
    for (unsigned index = 0; index < count; ++index) {
        const Fields entry(table.bytes(index * entry_size, entry_size));
        if (!same_bytes(entry.bytes(0, 16), gpt_vmfs_type)) continue;
        const uint64_t first = entry.u64(32);
        const uint64_t last = entry.u64(40);
        if (first > last || last > last_addressable_sector) {
            return fail(Code::corrupt, "partition {} of {} runs from sector {} to sector {}",
                        index + 1, whole.name(), first, last);
        }
        found.push_back(
            part_of(whole, index + 1, first * sector_size, (last - first + 1) * sector_size));
    }
    return found;
}

Result<Partitions> read_either_gpt(const Partition& whole) {
    for (const bool backup : {false, true}) {
        for (const uint64_t sector_size : {512, 4096}) {
            const uint64_t sectors = whole.device_size / sector_size;
            if (sectors < 2) continue;
            auto found = TRY(read_gpt(whole, sector_size, backup ? sectors - 1 : 1));
            if (found) return std::move(*found);
        }
    }
    return fail(Code::corrupt, "both copies of the partition table (GPT) of {} are damaged",
                whole.name());
}

struct MbrEntry {
    uint8_t type = 0;
    uint64_t start = 0;
    uint64_t length = 0;

    [[nodiscard]] bool extended() const { return type == 0x05 || type == 0x0f || type == 0x85; }
};

// A sector without the boot signature has only empty entries.
Result<std::array<MbrEntry, 4>> read_boot_record(const Partition& whole, uint64_t offset) {
    const Buffer block = TRY(whole.read(offset, mbr_sector));
    const Fields record(block.bytes());
    std::array<MbrEntry, 4> entries;
    if (record.u16(510) != 0xaa55) return entries;
    for (size_t index = 0; index < entries.size(); ++index) {
        const Fields entry = record.part(446 + 16 * index, 16);
        entries.at(index) = {entry.u8(4), entry.u32(8) * mbr_sector, entry.u32(12) * mbr_sector};
    }
    return entries;
}

Result<> add_logical_partitions(const Partition& whole, uint64_t container, Partitions& found) {
    uint64_t record = container;
    for (unsigned number = 5; number <= most_mbr_partitions; ++number) {
        const auto entries = TRY(read_boot_record(whole, record));
        if (entries[0].type == mbr_vmfs_type) {
            found.push_back(part_of(whole, number, record + entries[0].start, entries[0].length));
        }
        if (!entries[1].extended()) return {};
        record = container + entries[1].start;
    }
    return fail(Code::corrupt, "the logical partitions of {} form a loop", whole.name());
}

Result<Partitions> read_table(const Partition& whole) {
    Partitions found;
    if (!whole.holds(0, mbr_sector)) return found;
    const auto entries = TRY(read_boot_record(whole, 0));
    for (const MbrEntry& entry : entries) {
        if (entry.type == mbr_protective_type) return read_either_gpt(whole);
    }
    unsigned number = 0;
    for (const MbrEntry& entry : entries) {
        ++number;
        if (entry.type == mbr_vmfs_type) {
            found.push_back(part_of(whole, number, entry.start, entry.length));
        } else if (entry.extended()) {
            TRY(add_logical_partitions(whole, entry.start, found));
        }
    }
    // A GPT whose protective MBR was wiped still says where the volume is.
    for (const uint64_t sector_size : {512, 4096}) {
        if (found.empty()) found = TRY(read_gpt(whole, sector_size, 1)).value_or(Partitions());
    }
    return found;
}

}  // namespace

std::string Partition::name() const {
    return number == 0 ? device.name : fmt::format("partition {} of {}", number, device.name);
}

bool Partition::holds(uint64_t offset, uint64_t bytes) const {
    return fits(offset, bytes, length) && fits(start, offset + bytes, device_size);
}

Result<> Partition::require(uint64_t offset, uint64_t bytes) const {
    if (holds(offset, bytes)) return {};
    const uint64_t present = std::min(length, device_size - std::min(start, device_size));
    return fail(Code::corrupt, "{} is cut off: it has {} bytes, but should have {} at offset {}",
                name(), present, bytes, offset);
}

Result<> Partition::read(uint64_t offset, IoVector data) const {
    TRY(require(offset, data.size()));
    return device.store->read(start + offset, data);
}

Result<Buffer> Partition::read(uint64_t offset, size_t bytes) const {
    Buffer buffer = Buffer::uninitialized(bytes);
    TRY(read(offset, buffer));
    return buffer;
}

Result<std::vector<Partition>> find_partitions(const Device& device) {
    const uint64_t size = TRY(device.store->size());
    const Partition whole{.device = device, .device_size = size, .length = size};
    Partitions found = TRY(read_table(whole));
    if (found.empty()) found.push_back(whole);
    return found;
}

}  // namespace vmfs::esxi
