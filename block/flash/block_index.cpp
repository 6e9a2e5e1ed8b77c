// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/block_index.h"

namespace vmfs::flash {

BlockIndex::BlockIndex(uint32_t slots)
    : buckets_(slots / 2 + 1, chain_end), links_(slots), tops_(slots), checksums_(slots) {}

size_t BlockIndex::bucket_of(uint64_t block) const {
    return (block * 0x9e3779b97f4a7c15 >> 32) * buckets_.size() >> 32;
}

std::optional<Slot> BlockIndex::find(uint64_t block) const {
    for (Slot slot = buckets_[bucket_of(block)]; slot != chain_end; slot = links_[slot].next) {
        if (key(slot) == block) return slot;
    }
    return std::nullopt;
}

std::optional<uint64_t> BlockIndex::block_in(Slot slot) const {
    if (links_[slot].next == vacant) return std::nullopt;
    return key(slot);
}

void BlockIndex::insert(uint64_t block, Slot slot, unsigned uses) {
    INVARIANT(links_[slot].next == vacant && block < most_disk_size / block_size);
    if (const auto old = find(block)) {
        uses = std::max(uses, this->uses(*old));
        erase(block);
    }
    links_[slot] = {static_cast<uint32_t>(block), std::exchange(buckets_[bucket_of(block)], slot)};
    tops_[slot] = uses << 6 | block >> 32;
    blocks_++;
}

void BlockIndex::erase(uint64_t block) {
    for (Slot* to = &buckets_[bucket_of(block)]; *to != chain_end; to = &links_[*to].next) {
        if (key(*to) != block) continue;
        *to = std::exchange(links_[*to].next, vacant);
        blocks_--;
        return;
    }
}

void BlockIndex::erase(uint64_t first_block, uint64_t end_block) {
    if (end_block <= first_block + slots()) {
        for (uint64_t block = first_block; block < end_block && blocks_ > 0; block++) erase(block);
        return;
    }
    for (Slot slot = 0; slot < slots() && blocks_ > 0; slot++) {
        const auto block = block_in(slot);
        if (block && *block >= first_block && *block < end_block) erase(*block);
    }
}

uint64_t BlockIndex::memory() const {
    return buckets_.size() * sizeof(Slot) + slots() * (sizeof(Link) + 1 + sizeof(uint32_t));
}

}  // namespace vmfs::flash
