// SPDX-License-Identifier: GPL-2.0-or-later
// The pointer blocks that a volume's open files used last, within one bound for all.
#pragma once

#include <list>
#include <map>
#include <mutex>

#include "base/bytes.h"

namespace vmfs::esxi {

class PointerCache {
public:
    using Block = std::shared_ptr<const Buffer>;
    // An owner and an address. A block is only known to be current for the opening of
    // a file that read it, so owners share none.
    using Key = std::pair<uint64_t, uint64_t>;

    explicit PointerCache(size_t most_bytes) : most_bytes_(most_bytes) {}

    uint64_t new_owner();
    // Null if it is not here.
    Block find(Key key);
    void insert(Key key, Block block);
    void forget(uint64_t owner);

private:
    using Order = std::list<std::pair<Key, Block>>;
    using Index = std::map<Key, Order::iterator>;
    Index::iterator erase(Index::iterator entry);

    const size_t most_bytes_;
    std::mutex mutex_;  // guards all that follows
    uint64_t owners_ = 0;
    size_t bytes_ = 0;
    Order newest_first_;
    Index index_;
};

}  // namespace vmfs::esxi
