// SPDX-License-Identifier: GPL-2.0-or-later
// BlockIo's requests. block_commit.cpp has its work on the volume's loop.
#include "volume/block_io.h"

#include "base/safety.h"
#include "volume/pointer_tree.h"

namespace vmfs {

class BlockIo::Reading {
public:
    // Needs the cache's mutex.
    explicit Reading(BlockIo& io)
        : count_(io.sharing_era_ != 0 ? &io.reads_.at(io.read_era_) : nullptr) {
        if (count_ != nullptr) ++*count_;
    }
    Reading(const Reading&) = delete;
    Reading& operator=(const Reading&) = delete;
    ~Reading() {
        if (count_ != nullptr) --*count_;
    }

private:
    std::atomic<unsigned>* const count_;
};

BlockIo::BlockIo(Mount& mount, MappingCache& cache, VolumeOffset descriptor)
    : mount_(mount),
      lun_(mount.disk.lun()),
      merger_(lun_),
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
        read_leaf(mount_.disk.with(lun_.bounded()), mount_.layout(), descriptor_, key.second);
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
    return fresh_epoch_ && *fresh_epoch_ != lun_.cache_epoch() &&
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
    const uint64_t epoch = lun_.cache_epoch();
    if (has_fresh && is_suspect()) return Need::verification;
    const Reading reading(*this);
    lock.unlock();

    const bool whole_sectors = (within | data.size()) % lun_.info().sector_size == 0;
    const uint32_t grain = within / grain_size;
    const bool is_one_run = mapping.end_of_run(grain) * grain_size >= within + data.size();
    if (is_one_run && !mapping.holder_of(grain)) {
        data.fill_zeros();
    } else if (is_one_run && whole_sectors && !has_fresh) {
        TRY(merger_.read((mapping.holder_of(grain) + within).value, data));
    } else {
        const Buffer copy = TRY(read_masked(lun_, mapping, within, data.size(), lun_.bounded()));
        if (has_fresh && epoch != lun_.cache_epoch() && !sabotaged(Sabotage::trust_array_cache)) {
            return Need::verification;
        }
        data.copy_from(copy.bytes(within % grain_size, data.size()));
    }
    return Need::nothing;
}

// Gives the block a pending entry, and a spare if it wants one, if there is what that takes.
Need BlockIo::claim(Leaf& leaf, uint64_t index, bool wants_block) {
    if (pending_.contains(index)) return Need::nothing;
    if (pending_.size() >= most_pending_) return Need::commit;
    Mapping& mapping = leaf.mappings[index % mappings_per_leaf];
    if (wants_block && spare_blocks_.empty()) return Need::blocks;
    if (!leaf.on_disk && leaf.promised_pages == 0) {
        const uint32_t pages = branch_to(index / mappings_per_leaf).depth + 1;
        if (spare_pages_ < promised_pages_ + pages) return Need::pages;
        leaf.promised_pages = pages;
        promised_pages_ += pages;
        pages_used_ += pages;
    }
    if (wants_block) {
        mapping = {spare_blocks_.front(), {}, mapping.block, mapping.written};
        spare_blocks_.pop_front();
        blocks_used_++;
        has_taken_spare_ = true;
    }
    pending_[index].is_new = wants_block;
    leaf.pins++;
    return Need::nothing;
}

void BlockIo::drop_if_idle(uint64_t index) {
    const Pending& pending = pending_.at(index);
    if (pending.is_new || !(pending.fresh | pending.solid | pending.busy).empty()) return;
    Leaf& leaf = pinned_leaf_of(index);
    pending_.erase(index);
    if (--leaf.pins == 0) promised_pages_ -= std::exchange(leaf.promised_pages, 0);
}

// A mapping has room for two layers. If both are shared, the smaller is copied into the new block.
Result<Need> BlockIo::leave_shared_block(Lock& lock, Leaf& leaf, uint64_t index) {
    const size_t position = index % mappings_per_leaf;
    const Mapping old = leaf.mappings[position];
    if (!old.base) {
        const Need need = claim(leaf, index, true);
        if (need == Need::nothing) leaf.shared.reset(position);
        return need;
    }
    if (spare_blocks_.empty()) return Need::blocks;
    if (const Need need = claim(leaf, index, false); need != Need::nothing) return need;
    RARE("a write finds both layers shared");
    const Mapping top{old.block, old.written};
    const Mapping base{old.base, old.from_base()};
    const auto& [moved, kept] =
        top.written.count() <= base.written.count() ? std::pair(top, base) : std::pair(base, top);
    const VolumeOffset spare = spare_blocks_.front();
    spare_blocks_.pop_front();
    has_taken_spare_ = true;
    Pending& pending = pending_.at(index);
    pending.busy = GrainSet::range(0, grains_per_block);
    lock.unlock();
    auto copied = copy_grains(lun_, moved, spare);
    lock.lock();
    pending.busy = {};
    changed_.notify_all();
    if (!copied) {
        spare_blocks_.push_front(spare);
        drop_if_idle(index);
        return Failure(copied.error());
    }
    blocks_used_++;
    leaf.mappings[position] = {spare, moved.written, kept.block, kept.written};
    leaf.shared.reset(position);
    pending.is_new = has_dropped_layer_ = true;
    return Need::nothing;
}

// Waits until these grains can be written in the mapping's own block, if it has one.
Result<Need> BlockIo::prepare(Lock& lock, uint64_t index, const GrainSet& touched, Leaf*& leaf) {
    while (true) {
        leaf = TRY(leaf_of(lock, index));
        const auto pending = pending_.find(index);
        if (pending != pending_.end() && !(pending->second.busy & touched).empty()) {
            changed_.wait(lock);
            continue;
        }
        if (sharing_era_ == 0) return Need::nothing;
        if (leaf->own_since != sharing_era_) return Need::ownership;
        if (!leaf->shared[index % mappings_per_leaf] || sabotaged(Sabotage::write_shared_in_place))
            return Need::nothing;
        return leave_shared_block(lock, *leaf, index);
    }
}

Result<Need> BlockIo::write(uint64_t offset, IoVector data, Durability durability, bool alone) {
    const uint64_t index = offset / block_size;
    const uint64_t within = offset % block_size;
    const uint64_t end = within + data.size();
    const GrainSet touched = GrainSet::touching(within, data.size());
    Lock lock(cache_.mutex);
    Leaf* leaf = nullptr;
    if (const Need need = TRY(prepare(lock, index, touched, leaf)); need != Need::nothing)
        return need;
    const auto pending = pending_.find(index);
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
        if (const Need need = claim(*leaf, index, !mapping.block); need != Need::nothing)
            return need;
        // A new grain stays fresh until a commit has flushed it. One that is fresh already may be
        // leaving that state by a flush that came before this write.
        if ((touched & mapping.written).empty()) durability = Durability::cached;
        return write_padded(lock, offset, data, durability, Mapping(mapping), committed);
    }

    const VolumeOffset address = mapping.block + within;
    const bool extends = offset + data.size() > size_;
    lock.unlock();
    TRY(merger_.write(address.value, data, durability));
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
    const uint64_t epoch = lun_.cache_epoch();
    const bool was_suspect = is_suspect();
    Buffer copy = cache_.borrow(end - start);
    lock.unlock();

    bool was_sent = false;
    const auto send = [&]() -> Result<Need> {
        for (const auto& [from, to] :
             {std::pair(start, within), std::pair(within + data.size(), end)}) {
            if (from == to) continue;
            const Buffer old = TRY(read_masked(lun_, mapping, from, to - from, lun_.bounded()));
            const bool is_fresh = mapping.written.without(committed).has(from / grain_size);
            const bool moved_on =
                epoch != lun_.cache_epoch() && !sabotaged(Sabotage::trust_array_cache);
            if (is_fresh && (was_suspect || moved_on)) return Need::verification;
            std::ranges::copy(old.bytes(from % grain_size, to - from),
                              copy.data() + (from - start));
        }
        data.copy_to(copy.bytes(within - start, data.size()));
        was_sent = true;
        TRY(merger_.write((mapping.block + start).value, copy.bytes(0, end - start), durability));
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
    cache_.give_back(std::move(copy));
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

Result<Need> BlockIo::fill(uint64_t offset, uint64_t length,
                           const std::function<Result<>(VolumeOffset)>& fill) {
    const uint64_t index = offset / block_size;
    const GrainSet touched = GrainSet::touching(offset % block_size, length);
    Lock lock(cache_.mutex);
    Leaf* leaf = nullptr;
    if (const Need need = TRY(prepare(lock, index, touched, leaf)); need != Need::nothing)
        return need;
    Mapping& mapping = leaf->mappings[index % mappings_per_leaf];
    if (!(touched & mapping.written).empty())
        return fail(Code::unsupported, "it is written already");
    if (const Need need = claim(*leaf, index, !mapping.block); need != Need::nothing) return need;
    Pending& pending = pending_.at(index);
    pending.busy = pending.busy | touched;
    const VolumeOffset address = mapping.block + offset % block_size;
    lock.unlock();

    // There are no checksums to verify it by, so it is made durable before it counts.
    auto filled = mount_.offloads.durably(lun_.bounded(), [&] { return fill(address); });
    lock.lock();
    pending.busy = pending.busy.without(touched);
    if (filled) {
        mapping.written = mapping.written | touched;
        pending.solid = pending.solid | touched;
        size_ = std::max(size_, offset + length);
        solid_size_ = std::max(solid_size_, offset + length);
    }
    drop_if_idle(index);
    changed_.notify_all();
    return filled.map([] { return Need::nothing; });
}

Result<Extent> BlockIo::locate(uint64_t offset, uint64_t length) {
    const uint64_t index = offset / block_size;
    const uint64_t within = offset % block_size;
    const uint32_t grain = within / grain_size;
    Lock lock(cache_.mutex);
    const Leaf& leaf = *TRY(leaf_of(lock, index));
    const Mapping& mapping = leaf.mappings[index % mappings_per_leaf];
    Extent extent{.length = std::min(length, mapping.end_of_run(grain) * grain_size - within),
                  .moves = moves_};
    if (!mapping.holder_of(grain)) return extent;
    extent.address = mapping.holder_of(grain) + within;
    const auto pending = pending_.find(index);
    extent.is_durable = pending == pending_.end() ||
                        (pending->second.fresh & GrainSet::touching(within, extent.length)).empty();
    extent.is_own = mapping.written.has(grain) &&
                    (sharing_era_ == 0 ||
                     (leaf.own_since == sharing_era_ && !leaf.shared[index % mappings_per_leaf]));
    return extent;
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
    const auto content = TRY(read_leaf(mount_.disk.with(lun_.bounded()), mount_.layout(),
                                       descriptor_, index / mappings_per_leaf));
    if (content.absent_until)
        run.length = std::min(length, *content.absent_until * leaf_span - offset);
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
