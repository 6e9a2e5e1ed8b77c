// SPDX-License-Identifier: GPL-2.0-or-later
// The leaves of a volume's open files, in bounded memory.
#pragma once

#include <bitset>
#include <list>
#include <map>
#include <mutex>

#include "volume/mapping.h"

namespace vmfs {

struct Leaf {
    LeafMappings mappings{};
    // In a file that may share: when the leaf was found to be its own, and which blocks were not.
    uint64_t own_since = 0;
    std::bitset<mappings_per_leaf> shared;
    bool loading = true;
    bool on_disk = false;
    unsigned pins = 0;            // keep it from being evicted
    unsigned promised_pages = 0;  // spare pages set aside to bring it onto the disk
};

// The caller holds `mutex` for every call, and for as long as it uses an unpinned leaf.
class MappingCache {
public:
    using Key = std::pair<uint64_t, uint64_t>;  // a number for the open file, and the leaf's
    static constexpr uint64_t bytes_per_leaf = sizeof(Leaf) + 128;
    static constexpr uint64_t smallest_size = 256 * KiB;

    explicit MappingCache(uint64_t size)
        : capacity_(std::max(size, smallest_size) / bytes_per_leaf) {}

    uint64_t new_file_number() { return ++files_; }
    Leaf* find(Key key);
    // Evicts the least recently used to make room.
    Leaf& insert(Key key);
    void erase(uint64_t file, uint64_t first_leaf, uint64_t end_leaf);

    [[nodiscard]] uint64_t capacity() const { return capacity_; }
    [[nodiscard]] uint64_t bytes() const { return index_.size() * bytes_per_leaf; }

    // Large ones are used again, because faulting fresh memory in costs as much as a copy.
    Buffer borrow(size_t size);
    void give_back(Buffer buffer);

    std::mutex mutex;

private:
    using Order = std::list<std::pair<Key, Leaf>>;  // most recently used first

    const uint64_t capacity_;
    std::atomic<uint64_t> files_{0};
    Order order_;
    std::map<Key, Order::iterator> index_;
    std::vector<Buffer> idle_;
};

}  // namespace vmfs
