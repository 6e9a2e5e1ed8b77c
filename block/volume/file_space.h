// SPDX-License-Identifier: GPL-2.0-or-later
// Gives a file blocks; file_trim.h takes them away. The member holds the file exclusively. Long
// jobs take many transactions, and the file is sound after each.
#pragma once

#include "volume/mapping.h"
#include "volume/node.h"

namespace vmfs {

struct Spares {
    std::vector<VolumeOffset> blocks;  // those that were added
    uint64_t pages = 0;                // all that there are now
};
// Adds spare blocks, and tops the spare pages up to `pages`, as far as the volume and the
// descriptor have room.
Result<Spares> add_spares(Mount& mount, const HeldLock& held, uint64_t blocks, uint64_t pages);
Result<> return_spares(Mount& mount, const HeldLock& held, Wear wear);

struct NewMapping {
    uint64_t index;  // of the block in the file
    Mapping mapping;
};
// Replaces mappings, and raises the size. A block that is new to its mapping is a spare, and
// one that has left it is released. `on_durable` is called once the journal has the last of them.
Result<Descriptor> commit_mappings(Mount& mount, const HeldLock& held,
                                   std::span<const NewMapping> mappings, uint64_t size,
                                   const Job& on_durable);

// Grows a file that has the form of a tree, provisioning the new blocks in this way.
Result<> grow_file(Mount& mount, const HeldLock& held, uint64_t size, Provision provision);

// Replaces the annex, of a file that has the form of a tree.
Result<> write_annex(Mount& mount, const HeldLock& held, ConstBytes content);

// Runs transactions from `next` until `step`, which moves its cursor on, reaches `end`.
Result<Descriptor> in_steps(Mount& mount, const HeldLock& held, uint64_t next, uint64_t end,
                            const std::function<Result<>(Node&, uint64_t&)>& step);

// One mapping of a file, within a transaction.
Result<Mapping> get_mapping(Node& node, VolumeOffset leaf, uint64_t index);
Result<> set_mapping(Node& node, VolumeOffset leaf, uint64_t index, const Mapping& mapping);
Result<> release_what_has_left(Node& node, const Mapping& before, const Mapping& after);

}  // namespace vmfs
