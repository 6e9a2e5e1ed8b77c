// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/mapping_cache.h"

#include "base/safety.h"

namespace vmfs {

Leaf* MappingCache::find(Key key) {
    const auto found = index_.find(key);
    if (found == index_.end()) return nullptr;
    order_.splice(order_.begin(), order_, found->second);
    return &found->second->second;
}

Leaf& MappingCache::insert(Key key) {
    for (size_t looks = order_.size(); looks > 0 && order_.size() >= capacity_; looks--) {
        const auto oldest = std::prev(order_.end());
        if (oldest->second.pins > 0 || oldest->second.loading) {
            order_.splice(order_.begin(), order_, oldest);
        } else {
            index_.erase(oldest->first);
            order_.erase(oldest);
        }
    }
    order_.emplace_front().first = key;
    index_.emplace(key, order_.begin());
    return order_.front().second;
}

Buffer MappingCache::borrow(size_t size) {
    if (size <= 64 * KiB) return Buffer::uninitialized(size);
    if (idle_.empty()) return Buffer::uninitialized(block_size);
    Buffer buffer = std::move(idle_.back());
    idle_.pop_back();
    return buffer;
}

void MappingCache::give_back(Buffer buffer) {
    constexpr size_t most_idle = 16;
    if (buffer.size() == block_size && idle_.size() < most_idle) idle_.push_back(std::move(buffer));
}

void MappingCache::erase(uint64_t file, uint64_t first_leaf, uint64_t end_leaf) {
    auto entry = index_.lower_bound({file, first_leaf});
    while (entry != index_.end() && entry->first < Key(file, end_leaf)) {
        order_.erase(entry->second);
        entry = index_.erase(entry);
    }
}

}  // namespace vmfs
