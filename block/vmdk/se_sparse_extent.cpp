// SPDX-License-Identifier: GPL-2.0-or-later
// ESXi's space-efficient delta, which we only read.
#include "vmdk/extent.h"
#include "vmdk/header.h"

namespace vmfs::vmdk {
namespace {

namespace se {
// Indexes of the header's 64-bit words. An area is an offset and a size, in sectors.
constexpr size_t magic = 0, version = 1, capacity = 2, grain = 3, table = 4, flags = 5,
                 volatile_area = 10, directory_area = 16, table_area = 18, grain_area = 24;
constexpr size_t replay_journal = 3;  // in the volatile header
constexpr uint64_t grain_size = 4 * KiB, table_entries = 4096, table_size = 8 * table_entries,
                   table_span = grain_size * table_entries;
enum State : uint64_t { absent = 0, unmapped = 1, zero = 2, allocated = 3 };
}  // namespace se

using Words = std::vector<uint64_t>;

Result<Words> read_words(ByteStore& file, uint64_t at, uint64_t count) {
    Words words(count);
    if (count > 0) TRY(file.read(at, Bytes(reinterpret_cast<uint8_t*>(words.data()), 8 * count)));
    return words;
}

class SeSparseExtent final : public Extent {
public:
    using Extent::Extent;

    Result<> load();
    [[nodiscard]] uint64_t grain_size() const override { return se::grain_size; }
    Result<Piece> map(uint64_t offset, uint64_t length) override;
    Result<> begin_writing() override {
        return fail(Code::read_only, "seSparse is only read; write to a new delta on top of it");
    }
    Result<> check(Repair /*repair*/, Findings& findings) override {
        check_by_reading(findings);
        return {};
    }

private:
    struct Area {
        uint64_t at = 0;
        uint64_t size = 0;
    };
    Result<Area> area(const Words& header, size_t index, uint64_t after) const;
    Result<std::shared_ptr<Words>> table(uint64_t index);
    Result<Piece> decode(uint64_t entry) const;

    uint64_t file_size_ = 0;
    Area tables_;
    Area grains_;
    Words directory_;
};

Result<SeSparseExtent::Area> SeSparseExtent::area(const Words& header, size_t index,
                                                  uint64_t after) const {
    constexpr uint64_t most = 4 * max_disk_size / sector_size;
    const Area found{header[index] * sector_size, header[index + 1] * sector_size};
    if (header[index] > most || header[index + 1] > most || found.at < after) {
        return fail(Code::corrupt, "the areas in its header overlap or are out of range");
    }
    // The file grows into the area of grains.
    if (index != se::grain_area && found.at + found.size > file_size_) {
        return fail(Code::corrupt, "the file is cut short inside its metadata");
    }
    return found;
}

Result<> SeSparseExtent::load() {
    ByteStore& file = *setup_.file;
    file_size_ = TRY(file.size());
    const Words header = TRY(read_words(file, 0, sector_size / 8));
    if (header[se::magic] != 0xcafebabe) {
        return fail(Code::unformatted, "it does not start with a seSparse header");
    }
    if (header[se::version] != 0x200000001 || header[se::flags] != 0 ||
        header[se::grain] != se::grain_size / sector_size ||
        header[se::table] != se::table_size / sector_size) {
        return fail(
            Code::unsupported,
            "unknown seSparse: version {:#x}, flags {:#x}, grains of {} sectors, tables of {}",
            header[se::version], header[se::flags], header[se::grain], header[se::table]);
    }
    if (header[se::capacity] < size() / sector_size) {
        return fail(Code::corrupt, "it holds {} sectors, and the descriptor needs {}",
                    header[se::capacity], size() / sector_size);
    }
    const Area state = TRY(area(header, se::volatile_area, sector_size));
    const Area directory = TRY(area(header, se::directory_area, state.at + state.size));
    tables_ = TRY(area(header, se::table_area, directory.at + directory.size));
    grains_ = TRY(area(header, se::grain_area, tables_.at + tables_.size));

    const Words status = TRY(read_words(file, state.at, sector_size / 8));
    if (status[se::magic] != 0xcafecafe)
        return fail(Code::corrupt, "its volatile header is damaged");
    if (status[se::replay_journal] != 0) {
        return fail(Code::unsupported,
                    "its journal has writes that its tables lack, as in a running VM; "
                    "shut the VM down on ESXi, or take a snapshot there, and copy it again");
    }
    const uint64_t count = divide_up(size(), se::table_span);
    if (8 * count > directory.size) return fail(Code::corrupt, "its grain directory is too small");
    TRY(charge_directory(setup_.context, 8 * count));
    directory_ = TRY(read_words(file, directory.at, count));
    return {};
}

Result<std::shared_ptr<Words>> SeSparseExtent::table(uint64_t index) {
    const uint64_t key = cache_index(setup_.number, false, index);
    if (auto cached = setup_.context.cache.find<uint64_t>(key)) return cached;
    const uint64_t at = (directory_[index] & UINT32_MAX) * se::table_size;
    if (directory_[index] >> 32 != 0x10000000 || at + se::table_size > tables_.size) {
        return fail(Code::corrupt, "grain directory entry {} ({:#x}) points at no grain table",
                    index, directory_[index]);
    }
    auto entries =
        std::make_shared<Words>(TRY(read_words(*setup_.file, tables_.at + at, se::table_entries)));
    setup_.context.cache.insert(key, entries);
    return entries;
}

Result<Piece> SeSparseExtent::decode(uint64_t entry) const {
    const uint64_t state = entry >> 60;
    if (entry == 0) return Piece{Piece::Kind::absent, se::grain_size};
    if (state == se::unmapped || state == se::zero)
        return Piece{Piece::Kind::zeros, se::grain_size};
    const uint64_t grain = (entry >> 48 & 0xfff) | (entry & ((1ULL << 48) - 1)) << 12;
    const uint64_t at = grains_.at + grain * se::grain_size;
    if (state != se::allocated || grain >= grains_.size / se::grain_size ||
        at + se::grain_size > file_size_) {
        return fail(Code::corrupt, "grain table entry {:#x} is unknown or points outside the file",
                    entry);
    }
    return Piece{Piece::Kind::stored, se::grain_size, setup_.file.get(), at};
}

Result<Piece> SeSparseExtent::map(uint64_t offset, uint64_t length) {
    length = std::min(length, se::table_span - offset % se::table_span);
    if (directory_[offset / se::table_span] == 0) return Piece{Piece::Kind::absent, length};
    const auto entries = TRY(table(offset / se::table_span));
    size_t slot = offset % se::table_span / se::grain_size;
    Piece piece = TRY(decode((*entries)[slot]));
    piece.at += offset % se::grain_size;
    piece.length -= offset % se::grain_size;
    while (piece.length < length) {
        const Result<Piece> next = decode((*entries)[++slot]);
        if (!next || !piece.absorb(*next)) break;
    }
    piece.length = std::min(piece.length, length);
    return piece;
}

}  // namespace

Result<std::unique_ptr<Extent>> open_se_sparse(const ExtentSetup& setup) {
    auto extent = std::make_unique<SeSparseExtent>(setup);
    TRY(extent->load());
    return extent;
}

}  // namespace vmfs::vmdk
