// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/header.h"

#include <bit>

#include "base/text.h"

namespace vmfs::vmdk {
namespace {

namespace hosted {
constexpr size_t version = 4, flags = 8, capacity = 12, grain = 20, descriptor = 28,
                 descriptor_size = 36, entries = 44, redundant = 48, directory = 56, overhead = 64,
                 unclean = 72, newlines = 73, algorithm = 77;
constexpr uint32_t newline_flag = 1 << 0, redundant_flag = 1 << 1, zeroed_flag = 1 << 2,
                   compressed_flag = 1 << 16, markers_flag = 1 << 17;
constexpr std::string_view newline_test = "\n \r\n";
constexpr uint16_t deflate = 1;
}  // namespace hosted

namespace esx {
constexpr size_t version = 4, flags = 8, capacity = 12, grain = 16, directory = 20, tables = 24,
                 free_sector = 28, unclean = 1648;
constexpr uint32_t usual_flags = 3;
}  // namespace esx

Result<uint64_t> hosted_field(ConstBytes bytes, size_t offset, std::string_view name) {
    const auto sectors = load_le<uint64_t>(bytes, offset);
    if (offset == hosted::directory && sectors == UINT64_MAX) return SparseHeader::directory_at_end;
    if (sectors <= max_disk_size / sector_size) return sectors * sector_size;
    return fail(Code::too_large, "the header's {} is {} sectors, over the limit of {}", name,
                sectors, human_size(max_disk_size));
}

Result<> decode_hosted(ConstBytes bytes, SparseHeader& header) {
    using namespace hosted;
    const auto bits = load_le<uint32_t>(bytes, flags);
    if ((bits & newline_flag) != 0 && text_of(bytes).substr(newlines, 4) != newline_test) {
        return fail(
            Code::corrupt,
            "its line endings were changed, as by FTP in text mode; copy it again as binary");
    }
    header.version = load_le<uint32_t>(bytes, version);
    header.zeroed_grains = (bits & zeroed_flag) != 0;
    header.compressed = (bits & compressed_flag) != 0;
    header.markers = (bits & markers_flag) != 0;
    if (header.version < 1 || header.version > 3 || (bits >> 18) != 0 ||
        (header.markers && !header.compressed)) {
        return fail(Code::unsupported, "unknown sparse extent: version {}, flags {:#x}",
                    header.version, bits);
    }
    if (const auto method = load_le<uint16_t>(bytes, algorithm);
        header.compressed && method != deflate) {
        return fail(Code::unsupported, "unknown compression algorithm {}", method);
    }
    header.capacity = TRY(hosted_field(bytes, capacity, "capacity"));
    header.grain_size = TRY(hosted_field(bytes, grain, "grain size"));
    header.descriptor_at = TRY(hosted_field(bytes, descriptor, "descriptor offset"));
    if (header.descriptor_at != 0) {
        header.descriptor_size = TRY(hosted_field(bytes, descriptor_size, "descriptor size"));
    }
    header.directory_at = TRY(hosted_field(bytes, directory, "grain directory offset"));
    if ((bits & redundant_flag) != 0 && !header.compressed) {
        header.redundant_at = TRY(hosted_field(bytes, redundant, "redundant directory offset"));
    }
    header.overhead = TRY(hosted_field(bytes, overhead, "overhead"));
    header.table_entries = load_le<uint32_t>(bytes, entries);
    header.unclean = bytes[unclean] != 0;
    if (header.table_entries == 0 || header.table_entries > SparseHeader::hosted_table_entries) {
        return fail(Code::corrupt, "its grain tables claim {} entries", header.table_entries);
    }
    return {};
}

Result<> decode_cowd(ConstBytes bytes, SparseHeader& header) {
    const auto field = [&](size_t offset) { return load_le<uint32_t>(bytes, offset); };
    header.version = field(esx::version);
    if (header.version != 1) {
        return fail(Code::unsupported, "unknown COWD version {}", header.version);
    }
    header.capacity = field(esx::capacity) * sector_size;
    header.grain_size = field(esx::grain) * sector_size;
    header.directory_at = field(esx::directory) * sector_size;
    header.used = field(esx::free_sector) * sector_size;
    header.unclean = field(esx::unclean) != 0;
    header.table_entries = SparseHeader::cowd_table_entries;
    header.overhead = SparseHeader::cowd_size;
    return {};
}

void encode_hosted(const SparseHeader& header, Bytes bytes) {
    using namespace hosted;
    const auto put = [&](size_t offset, uint64_t value) {
        store_le<uint64_t>(bytes, offset, value == UINT64_MAX ? value : value / sector_size);
    };
    uint32_t bits = load_le<uint32_t>(bytes, flags) | newline_flag;
    if (header.redundant_at != 0) bits |= redundant_flag;
    if (header.zeroed_grains) bits |= zeroed_flag;
    if (header.compressed) bits |= compressed_flag;
    if (header.markers) bits |= markers_flag;
    store_le<uint32_t>(bytes, version, header.version);
    store_le<uint32_t>(bytes, flags, bits);
    put(capacity, header.capacity);
    put(grain, header.grain_size);
    put(descriptor, header.descriptor_at);
    put(descriptor_size, header.descriptor_size);
    store_le<uint32_t>(bytes, entries, header.table_entries);
    put(redundant, header.redundant_at);
    put(directory, header.directory_at);
    put(overhead, header.overhead);
    bytes[unclean] = header.unclean ? 1 : 0;
    std::copy(newline_test.begin(), newline_test.end(), &bytes[newlines]);
    store_le<uint16_t>(bytes, algorithm, header.compressed ? deflate : 0);
}

void encode_cowd(const SparseHeader& header, Bytes bytes) {
    const auto put = [&](size_t offset, uint64_t value) {
        store_le<uint32_t>(bytes, offset, static_cast<uint32_t>(value));
    };
    put(esx::version, header.version);
    if (header.saved.empty()) put(esx::flags, esx::usual_flags);
    put(esx::capacity, header.capacity / sector_size);
    put(esx::grain, header.grain_size / sector_size);
    put(esx::directory, header.directory_at / sector_size);
    put(esx::tables, header.table_count());
    put(esx::free_sector, header.used / sector_size);
    put(esx::unclean, header.unclean ? 1 : 0);
}

}  // namespace

Result<SparseHeader> SparseHeader::decode(ConstBytes bytes) {
    SparseHeader header;
    header.cowd = text_of(bytes).starts_with(cowd_magic);
    const size_t size = header.cowd ? cowd_size : sector_size;
    if (bytes.size() < size || (!header.cowd && !text_of(bytes).starts_with(hosted_magic))) {
        return fail(Code::unformatted, "it does not start with a sparse extent's header");
    }
    header.saved = text_of(bytes.first(size));
    TRY(header.cowd ? decode_cowd(bytes, header) : decode_hosted(bytes, header));
    if (!std::has_single_bit(header.grain_size) || header.grain_size > max_grain_size) {
        return fail(Code::corrupt, "its grain size, {} sectors, is not a power of two up to {}",
                    header.grain_size / sector_size, human_size(max_grain_size));
    }
    if (header.descriptor_size > max_descriptor_size) {
        return fail(Code::too_large, "the descriptor is over the limit of {}",
                    human_size(max_descriptor_size));
    }
    if (header.cowd) {
        // Real files have more entries than they need, so only too few is a fault.
        const uint64_t tables = load_le<uint32_t>(bytes, esx::tables);
        if (tables < header.table_count()) {
            return fail(Code::corrupt, "its grain directory has {} entries and needs {}", tables,
                        header.table_count());
        }
    }
    return header;
}

Result<SparseHeader> SparseHeader::read(ByteStore& file) {
    const Buffer bytes(cowd_size);
    TRY(file.read(0, bytes));
    return decode(bytes.bytes());
}

std::string SparseHeader::encode() const {
    std::string bytes = saved.empty() ? std::string(cowd ? cowd_magic : hosted_magic) : saved;
    bytes.resize(cowd ? cowd_size : sector_size);
    (cowd ? encode_cowd : encode_hosted)(*this, writable_bytes(bytes));
    return bytes;
}

Result<> SparseHeader::write(ByteStore& file) const {
    return file.write(0, bytes_of(encode()), Durability::cached);
}

std::string marked(Marker marker, ConstBytes payload) {
    const uint64_t sectors = divide_up(payload.size(), sector_size);
    std::string bytes(sector_size, '\0');
    store_le<uint64_t>(writable_bytes(bytes), 0, sectors);
    store_le<uint32_t>(writable_bytes(bytes), grain_marker_size, static_cast<uint32_t>(marker));
    bytes += text_of(payload);
    bytes.resize((1 + sectors) * sector_size);
    return bytes;
}

std::string stream_ending(const SparseHeader& footer) {
    return marked(Marker::footer, bytes_of(footer.encode())) + marked(Marker::end, {});
}

}  // namespace vmfs::vmdk
