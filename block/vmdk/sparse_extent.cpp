// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/sparse_extent.h"

#include <algorithm>

#include "base/text.h"

namespace vmfs::vmdk {
namespace {

// The file grows in steps, because a write that extends it is slow, and is trimmed on closing.
constexpr uint64_t growth_step = 64 * MiB;
constexpr size_t entries_per_sector = sector_size / 4;
constexpr unsigned parallel_table_writes = 16;

}  // namespace

struct SparseExtent::Snapshot {
    // Entries on their way to the file.
    struct Patch {
        uint64_t at;
        Table entries;
        bool fresh;  // in a table that nothing in the file points at
    };
    std::vector<Patch> patches;
    std::vector<std::pair<uint64_t, uint64_t>> changes;  // of each table, by index
    uint64_t end = 0;
    bool needs_barrier = false;
};

SparseExtent::SparseExtent(const ExtentSetup& setup, SparseHeader header)
    : TabledExtent(setup, std::move(header)),
      growing_(setup.context.environment.runtime),
      committing_(setup.context.environment.runtime) {}

Result<std::unique_ptr<Extent>> SparseExtent::open(const ExtentSetup& setup, SparseHeader header) {
    auto extent = std::make_unique<SparseExtent>(setup, std::move(header));
    TRY(extent->reload());
    if (extent->is_cut_in_metadata()) {
        setup.context.environment.warn(fmt::format(
            "{} is cut short inside its metadata, and can only be read", printable(setup.path)));
    }
    return extent;
}

Result<> SparseExtent::reload() {
    TRY(load_directories());
    file_size_ = end_;
    durable_size_ = 0;
    setup_.context.cache.clear();
    return {};
}

uint64_t SparseExtent::metadata_end() const {
    const uint64_t directories =
        std::max(header_.directory_at, header_.redundant_at) + header_.directory_size();
    const uint64_t tables =
        table_places_.empty() ? 0 : table_places_.back() * sector_size + header_.table_size();
    return std::max(
        {header_.overhead, header_.descriptor_at + header_.descriptor_size, directories, tables});
}

bool SparseExtent::is_cut_in_metadata() const {
    return header_.overhead > round_up(end_, header_.grain_size);
}

bool SparseExtent::is_blank() {
    const std::lock_guard lock(mutex_);
    if (header_.cowd) return table_places_.empty();
    return dirty_.empty() && end_ <= header_.overhead;
}

Result<> SparseExtent::begin_writing() {
    if (writing_) return {};
    // If the file was cut short, entries that point past its end would come to point at
    // new grains. COWD's header shows that; otherwise only the tables do.
    const bool suspect = header_.cowd ? header_.used > end_ : !is_blank();
    if (!checked_ && (header_.unclean || suspect || metadata_end() > end_)) {
        Findings findings;
        TRY(check(Repair::yes, findings));
        if (findings.faults > 0) {
            return fail(Code::corrupt, "it is damaged, and can only be read: {}",
                        findings.messages.front());
        }
        if (findings.repaired > 0) setup_.context.environment.warn(findings.messages.front());
    }
    checked_ = true;
    header_.unclean = true;
    // An uncompressed version 3 means change tracking, which a write ends.
    if (header_.version == 3) header_.version = header_.zeroed_grains ? 2 : 1;
    TRY(header_.write(file()));
    TRY(file().flush());
    end_ = std::max(end_, header_.overhead);
    writing_ = true;
    return {};
}

Result<> SparseExtent::settle() {
    if (!writing_) return {};
    TRY(commit());
    TRY(file().resize(end_));
    file_size_ = end_;
    TRY(file().flush());
    durable_size_ = end_;
    // From here on the flag may be clear in the file, so a write must set it again.
    writing_ = false;
    header_.unclean = false;
    header_.used = end_;
    TRY(header_.write(file()));
    return file().flush();
}

Result<> SparseExtent::write(uint64_t offset, IoVector data) {
    return write_content(offset, {&data, data.size()});
}

Result<> SparseExtent::write_zeros(uint64_t offset, uint64_t length, Space space) {
    return write_content(offset, {nullptr, length, space});
}

Result<> SparseExtent::write_content(uint64_t offset, Content content) {
    LinkContext& context = setup_.context;
    for (uint64_t done = 0; done < content.length;) {
        const uint64_t left = content.length - done;
        const IoVector rest =
            content.data != nullptr ? content.data->slice(done, left) : IoVector();
        done += TRY(write_piece(offset + done,
                                {content.data != nullptr ? &rest : nullptr, left, content.space}));
        if (content.data == nullptr && context.dirty_bytes > context.cache.cache()->dirty_limit()) {
            TRY(commit());  // one request for zeros can touch any number of tables
        }
    }
    return {};
}

// Returns how much it wrote, which is nothing if it had to wait for another writer.
Result<uint64_t> SparseExtent::write_piece(uint64_t offset, Content content) {
    const uint64_t grain = header_.grain_size;
    std::unique_lock lock(mutex_);
    const auto entries = TRY(table(lock, offset / header_.table_span()));
    const Piece piece = TRY(piece_at(*entries, offset, content.length));
    content.length = piece.length;
    if (piece.kind == Piece::Kind::stored) {
        lock.unlock();
        TRY(content.data != nullptr
                ? file().write(piece.at, content.data->slice(0, piece.length), Durability::cached)
                : file().write_zeros(piece.at, piece.length, content.space));
        return piece.length;
    }
    const bool from_parent = piece.kind == Piece::Kind::absent && has_parent();
    if (content.data == nullptr && !from_parent) return piece.length;

    // Either whole grains, or a part of one.
    const bool whole = offset % grain == 0 && content.length >= grain;
    content.length = whole ? round_down(content.length, grain)
                           : std::min(content.length, grain - offset % grain);
    const auto rival = filling_.lower_bound(offset + content.length);
    if (rival != filling_.begin() && std::prev(rival)->second > offset) {
        changed_.wait(lock);
        return 0;
    }
    if (content.data == nullptr && whole && header_.zeroed_grains) {
        TRY(point(lock, offset, content.length, zeroed_entry));
    } else {
        TRY(allocate(lock, offset, content, from_parent));
    }
    return content.length;
}

Result<> SparseExtent::allocate(std::unique_lock<std::mutex>& lock, uint64_t offset,
                                Content content, bool from_parent) {
    const uint64_t start = round_down(offset, header_.grain_size);
    const uint64_t size = round_up(offset + content.length, header_.grain_size) - start;
    const uint64_t at = TRY(reserve(size));
    filling_[start] = start + size;
    lock.unlock();
    Result<> outcome = cover(at + size);
    if (outcome) outcome = fill(at, offset, content, from_parent);
    lock.lock();
    if (outcome) outcome = point(lock, start, size, static_cast<uint32_t>(at / sector_size));
    // Without a parent, a grain that missed its data still reads as it did before.
    needs_barrier_ = needs_barrier_ || from_parent;
    filling_.erase(start);
    changed_.notify_all();
    return outcome;
}

Result<> SparseExtent::fill(uint64_t at, uint64_t offset, Content content, bool from_parent) {
    const uint64_t grain = header_.grain_size;
    const uint64_t skip = offset % grain;
    if (from_parent && content.length < grain) {
        const Buffer copy = Buffer::uninitialized(grain);
        TRY(read_parent(offset - skip, copy));
        if (!is_zero(copy.bytes())) {
            const Bytes changed = copy.bytes(skip, content.length);
            if (content.data == nullptr) IoVector(changed).fill_zeros();
            if (content.data != nullptr) content.data->slice(0, content.length).copy_to(changed);
            return file().write(at, copy, Durability::cached);
        }
    }
    if (content.data == nullptr) return {};
    return file().write(at + skip, content.data->slice(0, content.length), Durability::cached);
}

// Sets the entries of a range in one table: to consecutive grains, or all to one mark.
Result<> SparseExtent::point(std::unique_lock<std::mutex>& lock, uint64_t offset, uint64_t length,
                             uint32_t entry) {
    const uint64_t index = offset / header_.table_span();
    const auto entries = TRY(table(lock, index));
    const bool fresh = !is_grain(directory_[index]);
    if (!dirty_.contains(index) && std::count(entries->begin(), entries->end(), bad_entry) != 0) {
        return fail(Code::corrupt, "grain table {} is damaged, and can only be read", index);
    }
    if (fresh) {
        const uint64_t size = header_.table_size();
        const uint64_t at = TRY(reserve(redundant_.empty() ? size : 2 * size));
        table_places_.push_back(directory_[index] = static_cast<uint32_t>(at / sector_size));
        if (!redundant_.empty()) {
            table_places_.push_back(redundant_[index] =
                                        static_cast<uint32_t>((at + size) / sector_size));
        }
    }
    const auto [found, added] = dirty_.try_emplace(index, DirtyTable{entries});
    if (added) setup_.context.dirty_bytes += header_.table_size();
    DirtyTable& dirty = found->second;
    const size_t first = offset / header_.grain_size % header_.table_entries;
    const size_t end = first + length / header_.grain_size;
    const auto step = static_cast<uint32_t>(is_grain(entry) ? header_.grain_size / sector_size : 0);
    for (size_t slot = first; slot < end; slot++, entry += step) (*entries)[slot] = entry;
    dirty.fresh = dirty.fresh || fresh;
    dirty.first = fresh ? 0 : std::min(dirty.first, first);
    dirty.end = fresh ? entries->size() : std::max(dirty.end, end);
    dirty.changes++;
    return {};
}

Result<uint64_t> SparseExtent::reserve(uint64_t size) {
    // Whole pages of the guest's should be whole pages of the host's.
    const uint64_t page = size % (4 * KiB) == 0 ? 4 * KiB : sector_size;
    const uint64_t at = round_up(end_, header_.cowd ? page : header_.grain_size);
    if (at + size > max_sparse_file_size) {
        return fail(Code::no_space, "the file has reached the format's limit of {}",
                    human_size(max_sparse_file_size));
    }
    end_ = at + size;
    return at;
}

Result<> SparseExtent::cover(uint64_t end) {
    if (end <= file_size_) return {};
    const std::unique_lock growing(growing_);
    if (end <= file_size_) return {};
    uint64_t size = round_up(end, growth_step);
    if (!file().resize(size)) TRY(file().resize(size = end));
    file_size_ = size;
    return {};
}

SparseExtent::Snapshot SparseExtent::take_snapshot() {
    const std::lock_guard lock(mutex_);
    Snapshot snapshot{.end = end_, .needs_barrier = std::exchange(needs_barrier_, false)};
    const auto add = [&](uint64_t at, const Table& source, size_t first, size_t end, bool fresh) {
        first = round_down(first, entries_per_sector);
        end = std::min<size_t>(round_up(end, entries_per_sector), source.size());
        snapshot.patches.push_back(
            {at + 4 * first, Table(source.data() + first, source.data() + end), fresh});
    };
    std::set<uint64_t> directory_sectors;
    for (const auto& [index, dirty] : dirty_) {
        snapshot.changes.emplace_back(index, dirty.changes);
        for (const Table* copy : {&directory_, &redundant_}) {
            if (copy->empty()) continue;
            add((*copy)[index] * sector_size, *dirty.entries, dirty.first, dirty.end, dirty.fresh);
        }
        if (dirty.fresh) directory_sectors.insert(round_down(index, entries_per_sector));
    }
    for (const uint64_t first : directory_sectors) {
        add(header_.directory_at, directory_, first, first + 1, false);
        if (!redundant_.empty()) add(header_.redundant_at, redundant_, first, first + 1, false);
        snapshot.needs_barrier = true;
    }
    return snapshot;
}

Result<> SparseExtent::write_tables(Snapshot& snapshot, bool fresh) {
    std::vector<Snapshot::Patch> merged;
    std::sort(snapshot.patches.begin(), snapshot.patches.end(),
              [](const auto& a, const auto& b) { return a.at < b.at; });
    for (Snapshot::Patch& patch : snapshot.patches) {
        if (patch.fresh != fresh) continue;
        Table* last = merged.empty() ? nullptr : &merged.back().entries;
        if (last != nullptr && merged.back().at + 4 * last->size() == patch.at) {
            last->insert(last->end(), patch.entries.begin(), patch.entries.end());
        } else {
            merged.push_back(patch);
        }
    }
    return for_each_parallel(
        setup_.context.environment.runtime, merged.size(), parallel_table_writes, [&](size_t n) {
            return file().write(merged[n].at, table_bytes(merged[n].entries), Durability::cached);
        });
}

Result<> SparseExtent::write_snapshot(Snapshot& snapshot) {
    TRY(cover(snapshot.end));
    TRY(write_tables(snapshot, true));
    if (header_.cowd && snapshot.end > header_.used) {
        SparseHeader advanced = header_;
        advanced.used = snapshot.end;
        TRY(advanced.write(file()));
        header_.used = snapshot.end;
    }
    if (snapshot.needs_barrier || snapshot.end > durable_size_) {
        const uint64_t size = file_size_;
        TRY(file().flush());
        durable_size_ = size;
    }
    return write_tables(snapshot, false);
}

Result<> SparseExtent::commit() {
    const std::unique_lock committing(committing_);
    Snapshot snapshot = take_snapshot();
    if (snapshot.changes.empty()) return {};
    Result<> outcome = write_snapshot(snapshot);
    const std::lock_guard lock(mutex_);
    if (!outcome) {
        needs_barrier_ = true;
        return outcome;
    }
    for (const auto& [index, changes] : snapshot.changes) {
        const auto dirty = dirty_.find(index);
        dirty->second.fresh = false;
        if (dirty->second.changes != changes) continue;
        setup_.context.cache.insert(table_key(index), dirty->second.entries);
        setup_.context.dirty_bytes -= header_.table_size();
        dirty_.erase(dirty);
    }
    return {};
}

}  // namespace vmfs::vmdk
