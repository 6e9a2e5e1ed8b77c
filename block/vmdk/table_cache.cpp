// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/table_cache.h"

namespace vmfs::vmdk {

void TableCache::set_capacity(uint64_t capacity) {
    const std::lock_guard lock(mutex_);
    capacity_ = capacity;
    evict();
}

uint64_t TableCache::dirty_limit() {
    const std::lock_guard lock(mutex_);
    return capacity_ / 4;
}

uint64_t TableCache::used() {
    const std::lock_guard lock(mutex_);
    return used_;
}

uint64_t TableCache::new_owner() {
    const std::lock_guard lock(mutex_);
    return ++owners_;
}

std::shared_ptr<void> TableCache::find(Key key) {
    const std::lock_guard lock(mutex_);
    const auto found = entries_.find(key);
    if (found == entries_.end()) return nullptr;
    by_age_.splice(by_age_.begin(), by_age_, found->second);
    return found->second->page;
}

void TableCache::insert(Key key, std::shared_ptr<void> page, uint64_t size) {
    constexpr uint64_t bookkeeping = 192;  // the nodes of the list and the map, and the page's head
    const std::lock_guard lock(mutex_);
    const auto [entry, added] = entries_.try_emplace(key);
    if (!added) {
        used_ -= entry->second->cost;
        by_age_.erase(entry->second);
    }
    by_age_.push_front({key, std::move(page), size + bookkeeping});
    entry->second = by_age_.begin();
    used_ += size + bookkeeping;
    evict();
}

void TableCache::evict() {
    while (used_ > capacity_ - capacity_ / 4) {
        used_ -= by_age_.back().cost;
        entries_.erase(by_age_.back().key);
        by_age_.pop_back();
    }
}

void CacheShare::move_to(std::shared_ptr<TableCache> cache) {
    const std::lock_guard lock(mutex_);
    cache_ = std::move(cache);
    owner_ = cache_->new_owner();
}

void CacheShare::clear() {
    const std::lock_guard lock(mutex_);
    owner_ = cache_->new_owner();
}

std::shared_ptr<TableCache> CacheShare::cache() {
    const std::lock_guard lock(mutex_);
    return cache_;
}

}  // namespace vmfs::vmdk
