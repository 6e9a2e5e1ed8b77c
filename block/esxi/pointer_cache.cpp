// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/pointer_cache.h"

namespace vmfs::esxi {

uint64_t PointerCache::new_owner() {
    const std::lock_guard lock(mutex_);
    return ++owners_;
}

PointerCache::Block PointerCache::find(Key key) {
    const std::lock_guard lock(mutex_);
    const auto entry = index_.find(key);
    if (entry == index_.end()) return nullptr;
    newest_first_.splice(newest_first_.begin(), newest_first_, entry->second);
    return entry->second->second;
}

void PointerCache::insert(Key key, Block block) {
    const std::lock_guard lock(mutex_);
    if (index_.contains(key)) return;
    bytes_ += block->size();
    newest_first_.emplace_front(key, std::move(block));
    index_.emplace(key, newest_first_.begin());
    while (bytes_ > most_bytes_) erase(index_.find(newest_first_.back().first));
}

void PointerCache::forget(uint64_t owner) {
    const std::lock_guard lock(mutex_);
    auto entry = index_.lower_bound({owner, 0});
    while (entry != index_.end() && entry->first.first == owner) entry = erase(entry);
}

PointerCache::Index::iterator PointerCache::erase(Index::iterator entry) {
    bytes_ -= entry->second->second->size();
    newest_first_.erase(entry->second);
    return index_.erase(entry);
}

}  // namespace vmfs::esxi
