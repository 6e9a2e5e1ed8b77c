// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/tabled_extent.h"

#include <algorithm>

namespace vmfs::vmdk {
namespace {

bool ranges_meet(uint64_t a, uint64_t a_size, uint64_t b, uint64_t b_size) {
    return a < b + b_size && b < a + a_size;
}

}  // namespace

Result<Table> TabledExtent::read_directory(uint64_t at) {
    const uint64_t size = header_.directory_size();
    if (size == 0) return Table();
    if (at > end_ || size > end_ - at) {
        return fail(Code::corrupt, "the {} is cut short: its grain directory is past its end",
                    header_.compressed ? "stream" : "file");
    }
    if (at < header_.saved.size() ||
        ranges_meet(at, size, header_.descriptor_at, header_.descriptor_size)) {
        return fail(Code::corrupt, "its grain directory overlaps its header or descriptor");
    }
    TRY(charge_directory(setup_.context, size));
    charged_ += size;
    Table directory(size / 4);
    TRY(file().read(at, table_bytes(directory)));
    return directory;
}

Result<> TabledExtent::load_directories() {
    setup_.context.directory_bytes -= std::exchange(charged_, 0);
    end_ = TRY(file().size());
    directory_ = TRY(read_directory(header_.directory_at));
    if (header_.redundant_at != 0) {
        const uint64_t size = header_.directory_size();
        if (ranges_meet(header_.directory_at, size, header_.redundant_at, size)) {
            return fail(Code::corrupt, "its two grain directories overlap");
        }
        redundant_ = TRY(read_directory(header_.redundant_at));
    }
    table_places_.clear();
    for (const Table* copy : {&directory_, &redundant_}) {
        const size_t count = std::min<size_t>(copy->size(), header_.table_count());
        std::copy_if(copy->data(), copy->data() + count, std::back_inserter(table_places_),
                     [&](uint32_t sector) { return is_grain(sector); });
    }
    std::sort(table_places_.begin(), table_places_.end());
    return {};
}

bool TabledExtent::touches_headers(uint64_t at, uint64_t size) const {
    const uint64_t directory = header_.directory_size();
    return at < header_.saved.size() ||
           ranges_meet(at, size, header_.descriptor_at, header_.descriptor_size) ||
           ranges_meet(at, size, header_.directory_at, directory) ||
           (header_.redundant_at != 0 && ranges_meet(at, size, header_.redundant_at, directory));
}

size_t TabledExtent::tables_touching(uint64_t at, uint64_t size) const {
    // Hosted extents keep their tables before all grains.
    if (table_places_.empty() || at >= table_places_.back() * sector_size + header_.table_size())
        return 0;
    const auto starting_before = [&](uint64_t limit) {
        return std::partition_point(table_places_.begin(), table_places_.end(),
                                    [&](uint32_t sector) { return sector * sector_size < limit; });
    };
    const uint64_t reach = header_.table_size() - 1;
    return starting_before(at + size) - starting_before(at - std::min(at, reach));
}

bool TabledExtent::is_usable_table(uint32_t sector) const {
    const uint64_t at = sector * sector_size;
    const uint64_t size = header_.table_size();
    return at + size <= end_ && !touches_headers(at, size) && tables_touching(at, size) == 1;
}

bool TabledExtent::is_usable_entry(uint32_t entry) const {
    if (!is_grain(entry)) return true;
    const uint64_t at = entry * sector_size;
    const uint64_t size = header_.compressed ? sector_size : header_.grain_size;
    return entry != bad_entry && at >= header_.overhead &&
           at + size <= round_up(end_, sector_size) && !touches_headers(at, size) &&
           tables_touching(at, size) == 0;
}

// What cannot be used comes back as bad entries.
Result<Table> TabledExtent::read_table(std::unique_lock<std::mutex>& lock, uint32_t sector) {
    if (!is_grain(sector)) return Table(header_.table_entries, sector);
    if (!is_usable_table(sector)) return Table(header_.table_entries, bad_entry);
    Table entries(header_.table_entries);
    lock.unlock();
    const Result<> outcome = file().read(sector * sector_size, table_bytes(entries));
    lock.lock();
    TRY(outcome);
    for (uint32_t& entry : entries) {
        if (!is_usable_entry(entry)) entry = bad_entry;
    }
    return entries;
}

Result<Table> TabledExtent::load_table(std::unique_lock<std::mutex>& lock, uint64_t index) {
    Table entries = TRY(read_table(lock, directory_[index]));
    const bool lost = directory_[index] == 0;
    if (redundant_.empty() || redundant_[index] == 0 ||
        (!lost && std::count(entries.begin(), entries.end(), bad_entry) == 0)) {
        return entries;
    }
    const Table spare = TRY(read_table(lock, redundant_[index]));
    for (size_t slot = 0; slot < entries.size(); slot++) {
        if (lost || entries[slot] == bad_entry) entries[slot] = spare[slot];
    }
    return entries;
}

// A stream replaces a table by writing it again elsewhere.
uint64_t TabledExtent::table_key(uint64_t index) const {
    return cache_index(setup_.number, false, header_.compressed ? directory_[index] : index);
}

Result<std::shared_ptr<Table>> TabledExtent::table(std::unique_lock<std::mutex>& lock,
                                                   uint64_t index) {
    // Nobody can change a table while it loads, so what was read is never stale.
    for (;; changed_.wait(lock)) {
        if (const auto dirty = dirty_.find(index); dirty != dirty_.end())
            return dirty->second.entries;
        if (auto cached = setup_.context.cache.find<uint32_t>(table_key(index))) return cached;
        if (loading_.insert(index).second) break;
    }
    const uint64_t key = table_key(index);
    Result<Table> loaded = load_table(lock, index);
    loading_.erase(index);
    changed_.notify_all();
    auto entries = std::make_shared<Table>(TRY(std::move(loaded)));
    setup_.context.cache.insert(key, entries);
    return entries;
}

Result<Piece> TabledExtent::piece_at(const Table& entries, uint64_t offset, uint64_t length) const {
    const uint64_t grain = header_.grain_size;
    const auto decode = [&](uint32_t entry) {
        if (!is_grain(entry))
            return Piece{entry == 0 ? Piece::Kind::absent : Piece::Kind::zeros, grain};
        return Piece{header_.compressed ? Piece::Kind::packed : Piece::Kind::stored, grain, &file(),
                     entry * sector_size};
    };
    size_t slot = offset / grain % header_.table_entries;
    if (entries[slot] == bad_entry) {
        return fail(Code::corrupt,
                    "grain table {} or an entry of it points outside the file or into metadata; "
                    "the file is damaged or cut short",
                    offset / header_.table_span());
    }
    Piece piece = decode(entries[slot]);
    if (piece.kind == Piece::Kind::stored) piece.at += offset % grain;
    piece.length -= offset % grain;
    while (piece.length < length && ++slot < entries.size() && entries[slot] != bad_entry &&
           piece.absorb(decode(entries[slot]))) {
    }
    piece.length = std::min(piece.length, length);
    return piece;
}

Result<Piece> TabledExtent::map(uint64_t offset, uint64_t length) {
    const uint64_t span = header_.table_span();
    std::unique_lock lock(mutex_);
    const auto is_missing = [&](uint64_t index) {
        return directory_[index] == 0 && (redundant_.empty() || redundant_[index] == 0);
    };
    if (!is_missing(offset / span)) {
        return piece_at(*TRY(table(lock, offset / span)), offset, length);
    }
    constexpr uint64_t most_tables = 1024;
    length = std::min(length, most_tables * span);
    uint64_t end = round_down(offset, span) + span;
    while (end < offset + length && is_missing(end / span)) end += span;
    return Piece{Piece::Kind::absent, std::min(length, end - offset)};
}

}  // namespace vmfs::vmdk
