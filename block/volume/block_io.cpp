// SPDX-License-Identifier: GPL-2.0-or-later
// BlockIo's requests. block_commit.cpp has its work on the volume's loop.
#include "volume/block_io.h"

#include "base/safety.h"
#include "volume/pointer_tree.h"

namespace vmfs {

Result<LeafContent> read_leaf(const Disk& disk, const Layout& layout, VolumeOffset descriptor,
                              uint64_t leaf) {
    const auto read = [&](VolumeOffset address, RecordType type) {
        return disk.read(address, type);
    };
    const LeafSearch search = TRY(find_leaf(layout, read, descriptor, leaf));
    LeafContent content;
    if (!search.leaf) {
        content.absent_until = search.absent_until;
        return content;
    }
    const auto records = TRY(disk.read(search.leaf, mappings_type, records_per_page));
    for (uint32_t position = 0; position < mappings_per_leaf; position++) {
        content.mappings.at(position) =
            TRY(read_mapping(layout, records[position / mappings_per_record], position));
    }
    return content;
}

Run first_run(std::span<const Mapping, mappings_per_leaf> mappings, uint64_t offset,
              uint64_t length) {
    Run run;
    const uint64_t end =
        std::min(offset + length, round_up(offset + 1, mappings_per_leaf * block_size));
    for (uint64_t at = offset; at < end;) {
        const Mapping& mapping = mappings[at / block_size % mappings_per_leaf];
        const uint32_t grain = at % block_size / grain_size;
        const Run here{0, !mapping.written.has(grain), static_cast<bool>(mapping.block)};
        if (at > offset && (here.zeros != run.zeros || here.allocated != run.allocated)) break;
        at = std::min(end,
                      round_down(at, block_size) + mapping.written.end_of_run(grain) * grain_size);
        run = {at - offset, here.zeros, here.allocated};
    }
    return run;
}

Result<Buffer> read_masked(Lun& lun, const Mapping& mapping, uint64_t within, uint64_t length) {
    const uint64_t start = round_down(within, grain_size);
    Buffer buffer = Buffer::uninitialized(round_up(within + length, grain_size) - start);
    const GrainSet touched = GrainSet::touching(within, length);
    if (!(touched & mapping.written).empty())
        TRY(lun.read((mapping.block + start).value, buffer, lun.bounded()));
    for (const auto& [first, end] : touched.without(mapping.written).runs()) {
        std::ranges::fill(buffer.bytes(first * grain_size - start, (end - first) * grain_size), 0);
    }
    return buffer;
}

BlockIo::BlockIo(Mount& mount, MappingCache& cache, VolumeOffset descriptor)
    : mount_(mount),
      lun_(mount.disk.lun()),
      cache_(cache),
      descriptor_(descriptor),
      number_(cache.new_file_number()),
      most_pending_(std::min<uint64_t>(cache.capacity() / 4, 2048)),
      changed_(mount.runtime) {}

BlockIo::~BlockIo() {
    reset(0);
}

Result<Leaf*> BlockIo::leaf_of(Lock& lock, uint64_t index) {
    const MappingCache::Key key(number_, index / mappings_per_leaf);
    while (Leaf* leaf = cache_.find(key)) {
        if (!leaf->loading) return leaf;
        changed_.wait(lock);
    }
    Leaf& leaf = cache_.insert(key);
    mount_.counters.mapping_misses++;
    lock.unlock();
    const auto content =
        read_leaf(mount_.disk.with(lun_.bounded()), mount_.layout, descriptor_, key.second);
    lock.lock();
    changed_.notify_all();
    if (!content) {
        cache_.erase(number_, key.second, key.second + 1);
        return Failure(content.error());
    }
    leaf.mappings = content->mappings;
    leaf.on_disk = !content->absent_until;
    leaf.loading = false;
    return &leaf;
}

Leaf& BlockIo::pinned_leaf_of(uint64_t index) {
    return *cache_.find({number_, index / mappings_per_leaf});
}

bool BlockIo::is_suspect() const {
    return fresh_epoch_ && *fresh_epoch_ != lun_.paths().cache_epoch() &&
           !sabotaged(Sabotage::trust_array_cache);
}

Result<Need> BlockIo::read(uint64_t offset, IoVector data) {
    const uint64_t index = offset / block_size;
    const uint64_t within = offset % block_size;
    const GrainSet touched = GrainSet::touching(within, data.size());
    Lock lock(cache_.mutex);
    const Mapping mapping = TRY(leaf_of(lock, index))->mappings[index % mappings_per_leaf];
    const auto pending = pending_.find(index);
    const bool has_fresh = pending != pending_.end() && !(pending->second.fresh & touched).empty();
    const uint64_t epoch = lun_.paths().cache_epoch();
    if (has_fresh && is_suspect()) return Need::verification;
    lock.unlock();

    const bool whole_sectors = (within | data.size()) % lun_.info().sector_size == 0;
    if ((touched & mapping.written).empty()) {
        data.fill_zeros();
    } else if (whole_sectors && !has_fresh && touched.without(mapping.written).empty()) {
        TRY(lun_.read((mapping.block + within).value, data, lun_.bounded()));
    } else {
        const Buffer copy = TRY(read_masked(lun_, mapping, within, data.size()));
        if (has_fresh && epoch != lun_.paths().cache_epoch() &&
            !sabotaged(Sabotage::trust_array_cache)) {
            return Need::verification;
        }
        data.copy_from(copy.bytes(within % grain_size, data.size()));
    }
    return Need::nothing;
}

// Gives the block a place and a pending entry, if there is what that takes.
Need BlockIo::claim(Leaf& leaf, uint64_t index) {
    if (pending_.contains(index)) return Need::nothing;
    if (pending_.size() >= most_pending_) return Need::commit;
    Mapping& mapping = leaf.mappings[index % mappings_per_leaf];
    const bool is_new = !mapping.block;
    if (is_new && spare_blocks_.empty()) return Need::blocks;
    if (!leaf.on_disk && leaf.promised_pages == 0) {
        const uint32_t pages = branch_to(index / mappings_per_leaf).depth + 1;
        if (spare_pages_ < promised_pages_ + pages) return Need::pages;
        leaf.promised_pages = pages;
        promised_pages_ += pages;
        pages_used_ += pages;
    }
    if (is_new) {
        mapping.block = spare_blocks_.front();
        spare_blocks_.pop_front();
        blocks_used_++;
        has_taken_spare_ = true;
    }
    pending_[index].is_new = is_new;
    leaf.pins++;
    return Need::nothing;
}

void BlockIo::drop_if_idle(uint64_t index) {
    const Pending& pending = pending_.at(index);
    if (pending.is_new || !pending.fresh.empty() || !pending.busy.empty()) return;
    pending_.erase(index);
    pinned_leaf_of(index).pins--;
}

Result<Need> BlockIo::write(uint64_t offset, IoVector data, Durability durability, bool alone) {
    const uint64_t index = offset / block_size;
    const uint64_t within = offset % block_size;
    const uint64_t end = within + data.size();
    const GrainSet touched = GrainSet::touching(within, data.size());
    Lock lock(cache_.mutex);
    Leaf* leaf = TRY(leaf_of(lock, index));
    auto pending = pending_.find(index);
    while (pending != pending_.end() && !(pending->second.busy & touched).empty()) {
        changed_.wait(lock);
        leaf = TRY(leaf_of(lock, index));
        pending = pending_.find(index);
    }
    const Mapping& mapping = leaf->mappings[index % mappings_per_leaf];
    const GrainSet committed = pending == pending_.end()
                                   ? mapping.written
                                   : mapping.written.without(pending->second.fresh);

    // Padding a committed grain would race with the plain writes below.
    const uint32_t sector = lun_.info().sector_size;
    const bool splits_sector = (within % sector != 0 && committed.has(within / grain_size)) ||
                               (end % sector != 0 && committed.has(end / grain_size));
    if (splits_sector && !alone) return Need::solitude;
    if (splits_sector || !touched.without(committed).empty()) {
        if (const Need need = claim(*leaf, index); need != Need::nothing) return need;
        // A new grain stays fresh until a commit has flushed it. One that is fresh already may be
        // leaving that state by a flush that came before this write.
        if ((touched & mapping.written).empty()) durability = Durability::cached;
        return write_padded(lock, offset, data, durability, Mapping(mapping), committed);
    }

    const VolumeOffset address = mapping.block + within;
    const bool extends = offset + data.size() > size_;
    lock.unlock();
    TRY(lun_.write(address.value, data, durability, lun_.bounded()));
    if (extends) extend_to(offset + data.size());
    return Need::nothing;
}

// Writes from a copy, which is padded to whole grains and cannot change under its checksums.
Result<Need> BlockIo::write_padded(Lock& lock, uint64_t offset, IoVector data,
                                   Durability durability, const Mapping& mapping,
                                   const GrainSet& committed) {
    const uint64_t index = offset / block_size;
    const uint64_t within = offset % block_size;
    const auto edge = [&](uint64_t at, uint64_t padded) {
        const bool as_it_is =
            at % lun_.info().sector_size == 0 && at < block_size && committed.has(at / grain_size);
        return as_it_is ? at : padded;
    };
    const uint64_t start = edge(within, round_down(within, grain_size));
    const uint64_t end = edge(within + data.size(), round_up(within + data.size(), grain_size));
    const GrainSet touched = GrainSet::touching(within, data.size());
    Pending& pending = pending_.at(index);
    pending.busy = pending.busy | touched;
    const uint64_t epoch = lun_.paths().cache_epoch();
    const bool was_suspect = is_suspect();
    lock.unlock();

    const Buffer copy = Buffer::uninitialized(end - start);
    bool was_sent = false;
    const auto send = [&]() -> Result<Need> {
        for (const auto& [from, to] :
             {std::pair(start, within), std::pair(within + data.size(), end)}) {
            if (from == to) continue;
            const Buffer old = TRY(read_masked(lun_, mapping, from, to - from));
            const bool is_fresh = mapping.written.without(committed).has(from / grain_size);
            const bool moved_on =
                epoch != lun_.paths().cache_epoch() && !sabotaged(Sabotage::trust_array_cache);
            if (is_fresh && (was_suspect || moved_on)) return Need::verification;
            std::ranges::copy(old.bytes(from % grain_size, to - from),
                              copy.data() + (from - start));
        }
        data.copy_to(copy.bytes(within - start, data.size()));
        was_sent = true;
        TRY(lun_.write((mapping.block + start).value, copy, durability, lun_.bounded()));
        return Need::nothing;
    };
    auto outcome = send();
    const bool has_written = outcome && *outcome == Need::nothing;
    std::vector<std::pair<uint32_t, uint32_t>> checksums;
    for (uint64_t at = round_up(start, grain_size); was_sent && at + grain_size <= end;
         at += grain_size) {
        checksums.emplace_back(at / grain_size, crc32c(copy.bytes(at - start, grain_size)));
    }

    lock.lock();
    for (const auto& [grain, checksum] : checksums) {
        if (has_written) {
            pending.checksums[grain] = checksum;
        } else if (pending.fresh.has(grain)) {
            pending.alternatives.emplace(grain, checksum);
        }
    }
    pending.busy = pending.busy.without(touched);
    if (has_written) {
        // A commit may have come in between, and what it has covered is not fresh again.
        GrainSet& written = pinned_leaf_of(index).mappings[index % mappings_per_leaf].written;
        pending.fresh = pending.fresh | touched.without(written);
        written = written | touched;
        if (!(pending.fresh & touched).empty())
            fresh_epoch_ = std::min(fresh_epoch_.value_or(epoch), epoch);
        size_ = std::max(size_, offset + data.size());
        mount_.counters.first_writes++;
    }
    drop_if_idle(index);
    changed_.notify_all();
    return outcome;
}

Result<Run> BlockIo::describe(uint64_t offset, uint64_t length) {
    const uint64_t index = offset / block_size;
    Lock lock(cache_.mutex);
    const Leaf* leaf = TRY(leaf_of(lock, index));
    Run run = first_run(leaf->mappings, offset, length);
    if (leaf->on_disk || leaf->pins > 0 || run.length == length) return run;

    // A vast hole is skipped by its empty pointers. Whatever is not on the disk yet is pending.
    const auto next = pending_.lower_bound(index);
    if (next != pending_.end()) length = std::min(length, next->first * block_size - offset);
    lock.unlock();
    const auto content = TRY(read_leaf(mount_.disk.with(lun_.bounded()), mount_.layout, descriptor_,
                                       index / mappings_per_leaf));
    if (content.absent_until)
        run.length =
            std::min(length, *content.absent_until * mappings_per_leaf * block_size - offset);
    return run;
}

uint64_t BlockIo::size() {
    const Lock lock(cache_.mutex);
    return size_;
}

void BlockIo::extend_to(uint64_t size) {
    const Lock lock(cache_.mutex);
    size_ = std::max(size_, size);
}

}  // namespace vmfs
