// SPDX-License-Identifier: GPL-2.0-or-later
// The memory that a chain's links share for what they can read again: grain tables,
// inflated grains and maps of which link owns what.
#pragma once

#include <list>
#include <memory>
#include <mutex>
#include <unordered_map>
#include <vector>

#include "vmdk/bounds.h"

namespace vmfs::vmdk {

// Drops the least recently used page first. Any thread may call it.
class TableCache {
public:
    struct Key {
        uint64_t owner;
        uint64_t index;
        bool operator==(const Key&) const = default;
    };

    explicit TableCache(uint64_t capacity = default_table_cache_size) : capacity_(capacity) {}

    void set_capacity(uint64_t capacity);
    // A quarter of the capacity is left for changed tables, which their extents hold.
    uint64_t dirty_limit();
    uint64_t used();

    uint64_t new_owner();
    std::shared_ptr<void> find(Key key);
    void insert(Key key, std::shared_ptr<void> page, uint64_t size);

private:
    struct Entry {
        Key key;
        std::shared_ptr<void> page;
        uint64_t cost;
    };
    struct Hash {
        size_t operator()(Key key) const { return key.owner * 0x9e3779b97f4a7c15 + key.index; }
    };
    void evict();

    std::mutex mutex_;
    uint64_t capacity_;
    uint64_t used_ = 0;
    uint64_t owners_ = 0;
    std::list<Entry> by_age_;  // the newest first
    std::unordered_map<Key, std::list<Entry>::iterator, Hash> entries_;
};

// One user's pages in a cache.
class CacheShare {
public:
    explicit CacheShare(std::shared_ptr<TableCache> cache) { move_to(std::move(cache)); }

    // Forgets every page, and keeps new ones in `cache`.
    void move_to(std::shared_ptr<TableCache> cache);
    void clear();
    std::shared_ptr<TableCache> cache();

    // A page at one index always has the same type.
    template <typename Item>
    std::shared_ptr<std::vector<Item>> find(uint64_t index) {
        const std::lock_guard lock(mutex_);
        return std::static_pointer_cast<std::vector<Item>>(cache_->find({owner_, index}));
    }

    template <typename Item>
    void insert(uint64_t index, const std::shared_ptr<std::vector<Item>>& page) {
        const std::lock_guard lock(mutex_);
        cache_->insert({owner_, index}, page, page->capacity() * sizeof(Item));
    }

private:
    std::mutex mutex_;
    std::shared_ptr<TableCache> cache_;
    uint64_t owner_ = 0;
};

}  // namespace vmfs::vmdk
