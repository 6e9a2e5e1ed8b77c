// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/stream_extent.h"

#include <libdeflate.h>

#include <algorithm>

namespace vmfs::vmdk {
namespace {

// Looks for the footer at the end of the file, before any zeros that an archive added.
Result<SparseHeader> read_footer(ByteStore& file, const SparseHeader& header) {
    const uint64_t end = round_down(TRY(file.size()), sector_size);
    const Buffer tail(std::min(end, 128 * KiB));
    TRY(file.read(end - tail.size(), tail));
    size_t used = tail.size();
    while (used > 0 && is_zero(tail.bytes(used - sector_size, sector_size))) used -= sector_size;
    if (used >= 2 * sector_size) {
        const ConstBytes marker = tail.bytes(used - 2 * sector_size, sector_size);
        auto footer = SparseHeader::decode(tail.bytes(used - sector_size, sector_size));
        if (footer && load_le<uint32_t>(marker, 8) == 0 &&
            load_le<uint32_t>(marker, grain_marker_size) == static_cast<uint32_t>(Marker::footer)) {
            if (footer->compressed && footer->capacity >= header.capacity &&
                footer->directory_at != SparseHeader::directory_at_end) {
                return footer;
            }
            return fail(Code::corrupt, "the stream's footer contradicts its header");
        }
    }
    return fail(Code::corrupt, "the stream is cut short: it has no footer; copy it again");
}

// Returns the inflated size.
Result<size_t> inflate_grain(ConstBytes packed, Bytes plain) {
    const std::unique_ptr<libdeflate_decompressor, decltype(&libdeflate_free_decompressor)> engine(
        libdeflate_alloc_decompressor(), libdeflate_free_decompressor);
    INVARIANT(engine != nullptr);
    // VMware writes zlib's wrapper, although its specification asks for bare deflate.
    const bool wrapped =
        packed.size() >= 2 && (packed[0] & 0x0f) == 8 && load_be<uint16_t>(packed, 0) % 31 == 0;
    size_t taken = 0;
    size_t size = 0;
    const auto outcome =
        (wrapped ? libdeflate_zlib_decompress_ex : libdeflate_deflate_decompress_ex)(
            engine.get(), packed.data(), packed.size(), plain.data(), plain.size(), &taken, &size);
    if (outcome == LIBDEFLATE_SUCCESS) return size;
    if (outcome == LIBDEFLATE_BAD_DATA)
        return fail(Code::corrupt, "its compressed data is damaged");
    return fail(Code::corrupt, "it inflates to more than the grain size, {} bytes", plain.size());
}

}  // namespace

Result<std::unique_ptr<Extent>> StreamExtent::open(const ExtentSetup& setup, SparseHeader header) {
    const bool at_end = header.directory_at == SparseHeader::directory_at_end;
    if (at_end) header = TRY(read_footer(*setup.file, header));
    auto extent = std::make_unique<StreamExtent>(setup, std::move(header));
    extent->directory_at_end_ = at_end;
    TRY(extent->load_directories());
    if (extent->header_.directory_at < extent->header_.overhead) TRY(extent->check_last_grain());
    return extent;
}

// With the tables at the front there is no footer to miss, but a cut takes the last grain.
Result<> StreamExtent::check_last_grain() {
    constexpr uint64_t most_tables = 4096;
    const uint64_t count = header_.table_count();
    Table entries(header_.table_entries);
    for (uint64_t index = count; index-- > count - std::min(count, most_tables);) {
        if (!is_grain(directory_[index])) continue;
        TRY(file().read(directory_[index] * sector_size, table_bytes(entries)));
        const uint64_t at = *std::max_element(entries.begin(), entries.end()) * sector_size;
        if (at <= sector_size) continue;
        uint8_t marker[grain_marker_size];
        TRY(file().read(at, Bytes(marker)));
        const uint64_t size = header_.markers ? load_le<uint32_t>(marker, 8) : 0;
        if (at + grain_marker_size + size <= end_) return {};
        return fail(Code::corrupt,
                    "the stream is cut short: it lacks its last grain; copy it again");
    }
    return {};
}

Result<Piece> StreamExtent::map(uint64_t offset, uint64_t length) {
    TRY(commit());
    return TabledExtent::map(offset, length);
}

// `packed` is set to the compressed bytes, inside the returned buffer.
Result<Buffer> StreamExtent::read_packed(uint64_t at, uint64_t start, ConstBytes& packed) {
    const uint64_t most = 2 * header_.grain_size + sector_size;
    // One read is enough for a grain that shrank to half.
    Buffer bytes = Buffer::uninitialized(
        header_.markers ? round_up(header_.grain_size / 2, sector_size) : most);
    TRY(file().read(at, bytes));
    packed = bytes.bytes();
    if (!header_.markers) return bytes;

    const auto sector = load_le<uint64_t>(packed, 0);
    const uint64_t size = load_le<uint32_t>(packed, 8);
    if (size == 0 || size > most ||
        (sector != start / sector_size && sector != (setup_.start + start) / sector_size)) {
        return fail(Code::corrupt, "its marker is for sector {} and {} bytes", sector, size);
    }
    if (at + grain_marker_size + size > TRY(file().size())) {
        return fail(Code::corrupt, "the stream is cut short inside it");
    }
    if (grain_marker_size + size > bytes.size()) {
        Buffer whole = Buffer::uninitialized(round_up(grain_marker_size + size, sector_size));
        std::copy(packed.begin(), packed.end(), whole.data());
        TRY(file().read(at + bytes.size(), whole.bytes().subspan(bytes.size())));
        bytes = std::move(whole);
    }
    packed = bytes.bytes(grain_marker_size, size);
    return bytes;
}

Result<std::shared_ptr<StreamExtent::Grain>> StreamExtent::inflate(uint64_t at, uint64_t start) {
    ConstBytes packed;
    const Buffer owner = TRY(read_packed(at, start, packed));
    auto grain = std::make_shared<Grain>(header_.grain_size);
    Result<size_t> inflated;
    setup_.context.environment.runtime.offload([&] { inflated = inflate_grain(packed, *grain); });
    const size_t got = TRY(std::move(inflated));
    // Only the disk's last grain may be short.
    if (got < std::min(header_.grain_size, size() - start)) {
        return fail(Code::corrupt, "it inflates to only {} bytes", got);
    }
    return grain;
}

Result<> StreamExtent::unpack(uint64_t offset, IoVector data) {
    const uint64_t start = round_down(offset, header_.grain_size);
    const uint64_t key = cache_index(setup_.number, true, start / header_.grain_size);
    std::shared_ptr<Grain> grain = setup_.context.cache.find<uint8_t>(key);
    if (!grain) {
        const Piece piece = TRY(TabledExtent::map(start, 1));
        auto inflated = inflate(piece.at, start);
        if (!inflated) {
            return Failure(
                inflated.error().about(fmt::format("the grain at sector {}", start / sector_size)));
        }
        grain = std::move(*inflated);
        // A reader of whole grains is copying the disk, and will not come back.
        if (data.size() < grain->size()) setup_.context.cache.insert(key, grain);
    }
    data.copy_from(ConstBytes(*grain).subspan(offset - start, data.size()));
    return {};
}

Result<> StreamExtent::begin_writing() {
    if (writer_) return {};
    if (!table_places_.empty() || !directory_at_end_ || !header_.markers ||
        header_.directory_at < header_.overhead + sector_size) {
        return fail(Code::read_only,
                    "a streamOptimized disk is written once, when it is made; "
                    "write to a new delta on top of it, or convert it");
    }
    writer_ = std::make_unique<StreamWriter>(
        setup_, header_,
        [this](uint64_t offset, IoVector data) { return read_parent(offset, data); });
    return {};
}

Result<> StreamExtent::write(uint64_t offset, IoVector data) {
    const std::unique_lock writing(writer_lock_);
    unfinished_ = true;
    return writer_->write(offset, data);
}

Result<> StreamExtent::commit() {
    if (!unfinished_) return {};
    const std::unique_lock writing(writer_lock_);
    if (!unfinished_) return {};
    TRY(writer_->finish());
    const std::lock_guard lock(mutex_);
    directory_ = writer_->directory();
    table_places_ = directory_;
    std::erase(table_places_, 0);
    std::sort(table_places_.begin(), table_places_.end());
    header_.directory_at = writer_->directory_at();
    end_ = header_.directory_at;
    unfinished_ = false;
    return {};
}

Result<> StreamExtent::settle() {
    if (!writer_) return {};
    TRY(commit());
    return file().flush();
}

Result<> StreamExtent::check(Repair /*repair*/, Findings& findings) {
    check_by_reading(findings);
    return {};
}

}  // namespace vmfs::vmdk
