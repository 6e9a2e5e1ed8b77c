// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/descriptor.h"

#include <algorithm>

#include "base/text.h"

namespace vmfs::esxi {
namespace {

constexpr uint32_t lock_magic = 0x10c00001;
constexpr uint32_t descriptor_magic = 0x66646d64;
constexpr uint32_t most_holders = 8;
constexpr size_t access_time_field = 0x34;
constexpr uint32_t unix_directory_bit = 0x4000;

Result<> decode_lock(const Fields& lock, Descriptor& descriptor) {
    if (lock.u32(0x00) != lock_magic || lock.u64(0x04) != descriptor.place.value) {
        return fail(Code::corrupt, "there is no file descriptor at volume offset {:#x}",
                    descriptor.place.value);
    }
    const uint32_t mode = lock.u32(0x24);
    if (mode > static_cast<uint32_t>(LockMode::multi_writer)) {
        return fail(Code::unsupported, "unknown lock mode {}", mode);
    }
    FileStatus& status = descriptor.status;
    status.lock = static_cast<LockMode>(mode);
    descriptor.lock_slot = lock.u64(0x0c);
    descriptor.lock_generation = lock.u64(0x14);
    if (status.lock == LockMode::exclusive) {
        status.holders.push_back({.uuid = lock.uuid(0x28),
                                  .slot = descriptor.lock_slot,
                                  .generation = descriptor.lock_generation});
    } else if (status.lock != LockMode::free) {
        // More hosts than this can share a file; the lock names only the first.
        for (size_t index = 0; index < std::min(lock.u32(0x40), most_holders); ++index) {
            const Fields holder = lock.part(0x44 + 32 * index, 32);
            status.holders.push_back(
                {.uuid = holder.uuid(16), .slot = holder.u64(0), .generation = holder.u64(8)});
        }
    }
    return {};
}

Result<FileType> decode_file_type(uint32_t type, uint32_t unix_mode) {
    switch (type) {
        case 2:
            return FileType::directory;
        case 3:
            return FileType::file;
        case 4:
            return FileType::link;
        case 5:
            return unix_mode & unix_directory_bit ? FileType::directory : FileType::system_file;
        case 6:
            return FileType::raw_device_map;
        default:
            return fail(Code::unsupported, "unknown file type {}", type);
    }
}

std::string describe_mapped_lun(const Fields& map) {
    const auto word = [&](size_t at, size_t length) {
        const std::string_view text = map.text(at, length);
        return printable(text.substr(0, text.find_last_not_of(' ') + 1));
    };
    std::string id;
    for (const uint8_t byte : map.bytes(34, std::min<size_t>(map.u8(1), 44))) {
        id += fmt::format("{:02x}", byte);
    }
    return fmt::format("LUN {} of {} {}, ID {}", map.u16(2), word(6, 8), word(14, 16), id);
}

// For display only, so a wild count must merely not wrap round.
uint64_t bytes_in(uint64_t blocks, uint64_t block_size) {
    return std::min(blocks, largest_file / std::max<uint64_t>(block_size, 1)) * block_size;
}

}  // namespace

Result<Descriptor> decode_descriptor(const Layout& layout, VolumeOffset place, ConstBytes bytes) {
    const Fields all(bytes);
    Descriptor descriptor{.place = place, .bytes = {bytes.begin(), bytes.end()}};
    TRY(decode_lock(all, descriptor));

    const Fields meta = all.part(layout.alignment(), 512);
    if (layout.vmfs6 && meta.u32(0x64) != descriptor_magic) {
        return fail(Code::corrupt, "the file descriptor at volume offset {:#x} has magic {:#x}",
                    place.value, meta.u32(0x64));
    }
    FileStatus& status = descriptor.status;
    status.address = meta.u32(0x00);
    status.generation = meta.u32(0x04);
    status.links = meta.u32(0x08);
    status.type = TRY(decode_file_type(meta.u32(0x0c), meta.u32(0x40)));
    status.size = meta.u64(0x14);
    status.block_size = meta.u64(0x1c);
    status.allocated = bytes_in(meta.u64(0x24), status.block_size);
    status.unwritten = bytes_in(uint64_t{meta.u32(0x54)} << 32 | meta.u32(0x48), status.block_size);
    status.modified = meta.u32(0x2c);
    status.changed = meta.u32(0x30);
    status.accessed = meta.u32(access_time_field);
    status.user = meta.u32(0x38);
    status.group = meta.u32(0x3c);
    status.permissions = meta.u32(0x40) & 07777;
    descriptor.addressing = meta.u32(0x44);
    if (status.type == FileType::raw_device_map) {
        status.target = describe_mapped_lun(all.part(layout.resident_data_offset(), 78));
    } else if (status.size > largest_file) {
        return fail(Code::too_large, "it claims {} bytes; the limit is {}", status.size,
                    human_size(largest_file));
    }
    return descriptor;
}

Result<Addressing> decode_addressing(const Layout& layout, const Descriptor& descriptor) {
    const FileStatus& status = descriptor.status;
    const ConstBytes bytes = descriptor.bytes;
    Addressing addressing{.table = bytes.subspan(layout.address_array_offset())};
    switch (descriptor.addressing) {
        case 0x10d1:
            addressing = {.resident = true, .table = bytes.subspan(layout.resident_data_offset())};
            break;
        case 1:
        case 2:
            break;
        case 3:
        case 5:
            addressing.depth = 1;
            break;
        case 0x10d0:
            addressing.depth = 2;
            break;
        default:
            return fail(Code::unsupported, "unknown addressing mode {:#x}", descriptor.addressing);
    }

    uint64_t reach = addressing.table.size();
    if (!addressing.resident) {
        if (status.block_size != layout.block_size && status.block_size != layout.sub_block_size) {
            return fail(Code::unsupported, "unknown file block size {}", status.block_size);
        }
        reach = reach / layout.address_size() * status.block_size;
        for (unsigned level = 0; level < addressing.depth; ++level) {
            reach *= layout.addresses_per_pointer_block();
        }
    }
    if (status.size > reach) {
        return fail(Code::corrupt, "it claims {} bytes, but addressing mode {:#x} reaches only {}",
                    status.size, descriptor.addressing, reach);
    }
    return addressing;
}

bool same_file(const Layout& layout, const Descriptor& a, const Descriptor& b) {
    const auto same = [&](size_t from, size_t to) {
        return same_bytes(Fields(a.bytes).bytes(from, to - from),
                          Fields(b.bytes).bytes(from, to - from));
    };
    const size_t access_time = layout.alignment() + access_time_field;
    return same(layout.alignment(), access_time) && same(access_time + 4, layout.descriptor_size());
}

}  // namespace vmfs::esxi
