// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/directory.h"

#include "base/text.h"

namespace vmfs::esxi {
namespace {

Result<Scan> visit_entry(const Fields& entry, std::string_view name, const EntryVisitor& visit) {
    if (name.empty() || name == "." || name == ".." || name.find('/') != std::string_view::npos) {
        return fail(Code::corrupt, "it has an entry with the impossible name '{}'",
                    printable(name));
    }
    return visit({std::string(name), entry.u32(0x04), entry.u32(0x08)});
}

// An array of entries, of which the deleted ones have no address.
Result<> scan_vmfs5(FileMap& directory, const EntryVisitor& visit) {
    constexpr uint64_t entry_size = 140;
    // The smallest whole number of both entries and 4 KiB sectors.
    constexpr uint64_t batch_size = 1024 * entry_size;
    if (directory.size() % entry_size != 0) {
        return fail(Code::corrupt, "its {} bytes are no whole number of entries", directory.size());
    }
    const Buffer batch = Buffer::uninitialized(std::min(batch_size, directory.size()));
    for (uint64_t offset = 0; offset < directory.size(); offset += batch_size) {
        const Bytes entries = batch.bytes(0, std::min(batch_size, directory.size() - offset));
        TRY(directory.read(offset, entries));
        for (size_t at = 0; at < entries.size(); at += entry_size) {
            const Fields entry(entries.subspan(at, entry_size));
            const std::string_view name = entry.text(0x0c, 128);
            if (entry.u32(0x04) == 0 || name == "." || name == "..") continue;
            if (TRY(visit_entry(entry, name, visit)) == Scan::stop) return {};
        }
    }
    return {};
}

// A header, then blocks. Map blocks say which of the others hold entries.
class Vmfs6Scanner {
public:
    Vmfs6Scanner(FileMap& directory, const EntryVisitor& visit)
        : directory_(directory), visit_(visit) {}

    Result<> scan() {
        const Buffer block = Buffer::uninitialized(block_size);
        TRY(directory_.read(0, block));
        const Fields header(block.bytes());
        if (header.u32(0x00) != 0x00f50001 && header.u32(0x00) != 0x00fdc001) {
            return fail(Code::unsupported, "unknown directory version {:#x}", header.u32(0x00));
        }
        const uint32_t entries = header.u32(0x04);
        const uint32_t maps = header.u32(0x0c);
        if (entries < 2 || maps > most_maps) {
            return fail(Code::corrupt, "it claims {} entries and {} map blocks", entries, maps);
        }
        left_ = entries - 2;  // "." and ".." are in the header
        for (size_t map = 0; map < maps && left_ > 0; ++map) {
            TRY(scan_map(header.u32(0x10 + 4 * map), map * blocks_per_map));
        }
        if (left_ > 0) {
            return fail(Code::corrupt, "{} of its {} entries are missing", left_, entries);
        }
        return {};
    }

private:
    static constexpr uint64_t header_size = 0x10000;
    static constexpr uint64_t block_size = 4096;
    static constexpr uint64_t payload = 0x40;
    static constexpr uint64_t entry_size = 288;
    static constexpr uint64_t blocks_per_map = 2 * (block_size - payload);
    static constexpr uint64_t blocks_at_once = 32;
    static constexpr uint32_t most_maps = 128;
    static constexpr uint16_t entries_kind = 1;
    static constexpr uint16_t map_kind = 3;

    Result<Buffer> read_blocks(uint64_t first, uint64_t count, uint16_t kind) {
        Buffer blocks = Buffer::uninitialized(count * block_size);
        TRY(directory_.read(header_size + first * block_size, blocks));
        for (uint64_t index = 0; index < count; ++index) {
            const uint16_t found = Fields(blocks.bytes()).u16(index * block_size + 0x02);
            if (found != kind) {
                return fail(Code::corrupt, "its block {} is of kind {}, not {}", first + index,
                            found, kind);
            }
        }
        return blocks;
    }

    Result<> scan_map(uint64_t map_block, uint64_t first_mapped) {
        const Buffer map = TRY(read_blocks(map_block, 1, map_kind));
        const auto holds_entries = [&](uint64_t index) {
            const unsigned byte = Fields(map.bytes()).u8(payload + index / 2);
            // Bit 3 means "never written". Bit 2 only means "has room".
            return ((index % 2 == 0 ? byte >> 4 : byte) & 0b1011) == entries_kind;
        };
        for (uint64_t index = 0; index < blocks_per_map && left_ > 0;) {
            const uint64_t most = std::min(blocks_at_once, blocks_per_map - index);
            uint64_t count = 0;
            while (count < most && holds_entries(index + count)) ++count;
            if (count > 0) {
                const Buffer blocks = TRY(read_blocks(first_mapped + index, count, entries_kind));
                for (uint64_t each = 0; each < count; ++each) {
                    TRY(scan_block(Fields(blocks.bytes(each * block_size, block_size))));
                }
            }
            index += std::max<uint64_t>(count, 1);
        }
        return {};
    }

    Result<> scan_block(const Fields& block) {
        const size_t slots = block.u16(0x04);
        if (slots > (block_size - payload) / entry_size) {
            return fail(Code::corrupt, "one of its blocks claims {} entries", slots);
        }
        for (size_t slot = 0; slot < slots && left_ > 0; ++slot) {
            const bool free = (block.u8(0x08 + slot / 8) >> slot % 8 & 1) != 0;
            if (free) continue;
            const Fields entry = block.part(payload + slot * entry_size, entry_size);
            const Scan next = TRY(visit_entry(entry, entry.text(0x18, 256), visit_));
            left_ = next == Scan::stop ? 0 : left_ - 1;
        }
        return {};
    }

    FileMap& directory_;
    const EntryVisitor& visit_;
    uint32_t left_ = 0;  // entries that are still wanted
};

}  // namespace

Result<> scan_directory(const Layout& layout, FileMap& directory, const EntryVisitor& visit) {
    return layout.vmfs6 ? Vmfs6Scanner(directory, visit).scan() : scan_vmfs5(directory, visit);
}

}  // namespace vmfs::esxi
