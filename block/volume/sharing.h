// SPDX-License-Identifier: GPL-2.0-or-later
// Snapshots (the VMFS paper, section 3.5): files that share pointer blocks and file blocks.
//
// A snapshot copies only the descriptor's pointers. Before a file changes a leaf, it gets its own
// copy of each shared pointer block on the way there. That can take many transactions, so the copy
// is made as a draft, which hangs from the descriptor and is dropped by any tidying.
#pragma once

#include <bitset>

#include "volume/node.h"

namespace vmfs {

// Gives the empty file `copy` the tree of `source`, which nobody may change meanwhile.
Result<> share_tree(Mount& mount, const HeldLock& source, const HeldLock& copy);
// The two files trade their data, atomically. Neither has spares.
Result<> trade_contents(Mount& mount, const HeldLock& one, const HeldLock& other);

// Which blocks of a leaf are shared. What is not stays so, for as long as the lock is held.
struct LeafSharing {
    LeafMappings mappings{};
    std::bitset<mappings_per_leaf> blocks;
    std::bitset<mappings_per_leaf> bases;
};
// Nothing if the leaf itself, or a pointer block above it, is shared.
Result<std::optional<LeafSharing>> inspect_leaf(Mount& mount, const HeldLock& held, uint64_t leaf);
// Makes sure that none is. Nothing may be reading the file's pointer blocks meanwhile.
Result<> unshare_path(Mount& mount, const HeldLock& held, uint64_t leaf);

// A mapping whose base is no longer shared takes two blocks for one. This finds the first leaf from
// `leaf` that seems to have one, among the next `most` that exist, or else moves `leaf` past those.
Result<bool> find_foldable(Mount& mount, FileId file, uint64_t& leaf, uint64_t most);
// Makes one block of each such mapping, until it has copied `budget` bytes. Nothing may be using
// the file meanwhile. Returns how many blocks it freed.
Result<uint64_t> fold_leaf(Mount& mount, const HeldLock& held, uint64_t leaf, uint64_t budget);

}  // namespace vmfs
