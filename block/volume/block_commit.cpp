// SPDX-License-Identifier: GPL-2.0-or-later
// BlockIo's work on the volume's loop: commits, spares, and verifying fresh grains.
#include "base/safety.h"
#include "volume/block_io.h"
#include "volume/pointer_tree.h"

namespace vmfs {
namespace {

constexpr uint64_t most_spare_blocks = 128;
constexpr uint64_t most_spare_pages = 64;

}  // namespace

// As much again as the file has used, so that a small file ties up little space.
uint64_t BlockIo::batch(uint64_t used, Resource kind, uint64_t most) const {
    constexpr uint64_t least = 4;
    const uint64_t share = mount_.layout.file(kind).resource_count / 64;
    return std::clamp(used, least, std::clamp(share, least, most));
}

bool BlockIo::is_dirty() {
    const Lock lock(cache_.mutex);
    return !pending_.empty() || size_ != committed_size_;
}

Need BlockIo::wish() {
    const Lock lock(cache_.mutex);
    if (pending_.size() > most_pending_ / 2) return Need::commit;
    const uint64_t wanted = batch(blocks_used_, Resource::file_block, most_spare_blocks);
    return has_taken_spare_ && spare_blocks_.size() < wanted / 2 ? Need::blocks : Need::nothing;
}

Result<bool> BlockIo::add_spares_for(const HeldLock& held, Need need) {
    constexpr uint64_t deepest = 3;
    Lock lock(cache_.mutex);
    has_taken_spare_ = false;
    const uint64_t blocks = batch(blocks_used_, Resource::file_block, most_spare_blocks);
    const uint64_t pages =
        promised_pages_ + batch(pages_used_, Resource::pointer_block, most_spare_pages);
    const auto has_pages = [&] { return spare_pages_ >= promised_pages_ + deepest; };
    const bool has_blocks = spare_blocks_.size() >= blocks / 2;
    if (need == Need::blocks ? has_blocks : has_pages()) return true;
    const bool had_some = !spare_blocks_.empty();
    lock.unlock();

    const Spares added = TRY(add_spares(mount_, held, has_blocks ? 0 : blocks, pages));
    lock.lock();
    spare_blocks_.insert(spare_blocks_.end(), added.blocks.begin(), added.blocks.end());
    spare_pages_ = added.pages;
    return need == Need::blocks ? had_some || !added.blocks.empty() : has_pages();
}

void BlockIo::adopt_spares(const Descriptor& descriptor) {
    const Lock lock(cache_.mutex);
    spare_blocks_.clear();
    for (const Window& window : descriptor.spare_blocks) {
        for (const VolumeOffset block : window.addresses(block_size))
            spare_blocks_.push_back(block);
    }
    spare_pages_ = count_of(descriptor.spare_pages);
}

Result<Need> BlockIo::commit(const HeldLock& held) {
    Lock lock(cache_.mutex);
    if (is_suspect()) return Need::verification;
    const uint64_t epoch = lun_.paths().cache_epoch();
    const bool has_fresh = fresh_epoch_.has_value();
    const uint64_t size = size_;
    std::vector<NewMapping> batch;
    for (const auto& [index, pending] : pending_) {
        if (!pending.is_new && pending.fresh.empty()) continue;
        batch.push_back(
            {index,
             {pinned_leaf_of(index).mappings[index % mappings_per_leaf].block, pending.fresh}});
    }
    const bool has_changes = !batch.empty() || size != committed_size_;
    lock.unlock();

    // The data is durable before any record says that it is there.
    if (!sabotaged(Sabotage::skip_data_flush) || !has_changes) TRY(lun_.flush(mount_.disk.terms()));
    if (has_fresh && epoch != lun_.paths().cache_epoch() &&
        !sabotaged(Sabotage::trust_array_cache)) {
        return Need::verification;
    }
    if (!has_changes) return Need::nothing;
    const Descriptor after = TRY(commit_mappings(mount_, held, batch, size));

    lock.lock();
    for (const auto& [index, mapping] : batch) {
        Leaf& leaf = pinned_leaf_of(index);
        leaf.on_disk = true;
        promised_pages_ -= std::exchange(leaf.promised_pages, 0);
        Pending& pending = pending_.at(index);
        pending.is_new = false;
        pending.fresh = pending.fresh.without(mapping.written);
        drop_if_idle(index);
    }
    if (std::ranges::all_of(pending_, [](const auto& entry) { return entry.second.fresh.empty(); }))
        fresh_epoch_.reset();
    spare_pages_ = count_of(after.spare_pages);
    committed_size_ = size;
    return Need::nothing;
}

Result<> BlockIo::verify() {
    Lock lock(cache_.mutex);
    while (is_suspect()) {
        RARE("fresh grains are verified");
        const uint64_t epoch = lun_.paths().cache_epoch();
        for (auto& [index, pending] : pending_) {
            Mapping& mapping = pinned_leaf_of(index).mappings[index % mappings_per_leaf];
            for (const auto& [first, end] : pending.fresh.runs()) {
                const Buffer found = Buffer::uninitialized((end - first) * grain_size);
                lock.unlock();
                TRY(mount_.disk.read_data(mapping.block + first * grain_size, found));
                lock.lock();
                for (uint32_t grain = first; grain < end; grain++) {
                    const uint32_t checksum =
                        crc32c(found.bytes((grain - first) * grain_size, grain_size));
                    if (checksum == pending.checksums[grain] ||
                        pending.alternatives.contains({grain, checksum}))
                        continue;
                    RARE("the array lost a fresh grain");
                    const GrainSet lost = GrainSet::range(grain, grain + 1);
                    pending.fresh = pending.fresh.without(lost);
                    mapping.written = mapping.written.without(lost);
                    lost_writes_ = true;
                }
            }
        }
        fresh_epoch_ = epoch;
    }
    for (auto entry = pending_.begin(); entry != pending_.end();) drop_if_idle((entry++)->first);
    if (pending_.empty()) fresh_epoch_.reset();
    return {};
}

Result<> BlockIo::check_no_loss() const {
    if (!lost_writes_) return {};
    return fail(Code::io,
                "the array lost its write cache, and with it writes that had not been flushed; "
                "restart the guest as after a power cut");
}

void BlockIo::reset(uint64_t size) {
    const Lock lock(cache_.mutex);
    cache_.erase(number_, 0, all_leaves);
    pending_.clear();
    fresh_epoch_.reset();
    spare_blocks_.clear();
    spare_pages_ = promised_pages_ = 0;
    has_taken_spare_ = false;
    size_ = committed_size_ = size;
}

void BlockIo::forget_range(uint64_t offset, uint64_t end) {
    constexpr uint64_t leaf_span = mappings_per_leaf * block_size;
    const Lock lock(cache_.mutex);
    INVARIANT(pending_.empty());
    cache_.erase(number_, offset / leaf_span, divide_up(end, leaf_span));
}

}  // namespace vmfs
