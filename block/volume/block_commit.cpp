// SPDX-License-Identifier: GPL-2.0-or-later
// BlockIo's flushes, and its work on the volume's loop: commits, spares and verification.
#include "base/safety.h"
#include "volume/block_io.h"
#include "volume/pointer_tree.h"

namespace vmfs {
namespace {

constexpr uint64_t most_spare_blocks = 128;
constexpr uint64_t most_spare_pages = 64;

}  // namespace

// A few times what the file has used, so that a small file ties up little space.
uint64_t BlockIo::batch(uint64_t used, Resource kind, uint64_t most) const {
    constexpr uint64_t least = 4;
    const uint64_t share = mount_.layout().count_of(kind) / 64;
    return std::clamp(4 * used, least, std::clamp(share, least, most));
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

void BlockIo::set_sharing(bool may_share) {
    const Lock lock(cache_.mutex);
    sharing_era_ = may_share ? ++sharing_eras_ : 0;
}

bool BlockIo::owns_leaf(uint64_t leaf) {
    const Lock lock(cache_.mutex);
    const Leaf* cached = cache_.find({number_, leaf});
    return cached != nullptr && cached->own_since == sharing_era_;
}

Result<> BlockIo::adopt_leaf(uint64_t leaf, const LeafSharing& sharing) {
    Lock lock(cache_.mutex);
    Leaf& cached = *TRY(leaf_of(lock, leaf * mappings_per_leaf));
    // Another request may have had this done, and have written since.
    if (std::exchange(cached.own_since, sharing_era_) != sharing_era_)
        cached.shared = sharing.blocks;
    return {};
}

Result<Need> BlockIo::flush_data(const Terms& terms) {
    Lock lock(cache_.mutex);
    // In this order, since another thread may move the epoch on between the two.
    const uint64_t epoch = lun_.cache_epoch();
    if (is_suspect()) return Need::verification;
    const uint64_t size = size_;
    std::vector<std::pair<uint64_t, GrainSet>> covered;
    for (const auto& [index, pending] : pending_) {
        if (!pending.fresh.empty()) covered.emplace_back(index, pending.fresh);
    }
    lock.unlock();

    if (!sabotaged(Sabotage::skip_data_flush) || covered.empty()) TRY(lun_.flush(terms));
    if (!covered.empty() && epoch != lun_.cache_epoch() && !sabotaged(Sabotage::trust_array_cache))
        return Need::verification;
    lock.lock();
    for (const auto& [index, grains] : covered) {
        // Another flush may have come first.
        const auto found = pending_.find(index);
        if (found == pending_.end()) continue;
        Pending& pending = found->second;
        pending.solid = pending.solid | (pending.fresh & grains);
        pending.fresh = pending.fresh.without(grains);
    }
    solid_size_ = std::max(solid_size_, size);
    if (std::ranges::all_of(pending_, [](const auto& entry) { return entry.second.fresh.empty(); }))
        fresh_epoch_.reset();
    return Need::nothing;
}

// What there is to commit: the mappings without their fresh grains, and without any base that the
// others hide. A spare that only failed writes went to is a spare again.
std::vector<NewMapping> BlockIo::gather() {
    std::vector<NewMapping> batch;
    for (auto next = pending_.begin(); next != pending_.end();) {
        auto& [index, pending] = *next++;
        Mapping& cached = pinned_leaf_of(index).mappings[index % mappings_per_leaf];
        if (!pending.solid.empty() || (pending.is_new && cached.base)) {
            Mapping& solid = batch.emplace_back(NewMapping{index, cached}).mapping;
            solid.written = solid.written.without(pending.fresh);
            if (!solid.base || !solid.from_base().empty()) continue;
            RARE("a base is wholly overwritten");
            cached = {cached.block, cached.written};
            solid = {solid.block, solid.written};
            has_dropped_layer_ = true;
        } else if (pending.is_new && (pending.busy | pending.fresh).empty()) {
            spare_blocks_.push_front(std::exchange(cached, {}).block);
            pending.is_new = false;
            drop_if_idle(index);
        }
    }
    return batch;
}

void BlockIo::await_older_reads(Lock& lock) {
    moves_++;
    const std::atomic<unsigned>& older = reads_.at(std::exchange(read_era_, 1 - read_era_));
    lock.unlock();
    for (Duration wait = 100us; older > 0; wait = std::min<Duration>(2 * wait, 100ms))
        mount_.runtime.sleep(wait);
    lock.lock();
}

Result<Need> BlockIo::flush_and_commit(const HeldLock& held) {
    const Need need = TRY(flush_data(mount_.disk.terms()));
    if (need == Need::nothing) TRY(commit(held));
    return need;
}

Result<> BlockIo::commit(const HeldLock& held, const Job& on_durable) {
    Lock lock(cache_.mutex);
    const uint64_t size = solid_size_;
    const bool grows = size != committed_size_;
    const std::vector<NewMapping> batch = gather();
    if (batch.empty() && !grows) return {};
    if (std::exchange(has_dropped_layer_, false)) await_older_reads(lock);
    lock.unlock();
    // Readers without a lock find new mappings in the journal, but the size only in its place.
    const Descriptor after =
        TRY(commit_mappings(mount_, held, batch, size, grows ? Job() : on_durable));

    lock.lock();
    for (const auto& [index, mapping] : batch) {
        Leaf& leaf = pinned_leaf_of(index);
        leaf.on_disk = true;
        promised_pages_ -= std::exchange(leaf.promised_pages, 0);
        Pending& pending = pending_.at(index);
        pending.is_new = false;
        pending.solid = pending.solid.without(mapping.written);
        drop_if_idle(index);
    }
    spare_pages_ = count_of(after.spare_pages);
    committed_size_ = size;
    return {};
}

Result<> BlockIo::verify() {
    Lock lock(cache_.mutex);
    while (is_suspect()) {
        RARE("fresh grains are verified");
        const uint64_t epoch = lun_.cache_epoch();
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
    moves_++;
    cache_.erase(number_, 0, all_leaves);
    pending_.clear();
    fresh_epoch_.reset();
    spare_blocks_.clear();
    spare_pages_ = promised_pages_ = 0;
    has_taken_spare_ = false;
    size_ = solid_size_ = committed_size_ = size;
}

void BlockIo::cut_back_to(uint64_t size) {
    const Lock lock(cache_.mutex);
    size_ = size;
    solid_size_ = std::min(solid_size_, size);
}

void BlockIo::forget_range(uint64_t offset, uint64_t end) {
    const Lock lock(cache_.mutex);
    INVARIANT(pending_.empty());
    moves_++;
    cache_.erase(number_, offset / leaf_span, divide_up(end, leaf_span));
}

}  // namespace vmfs
