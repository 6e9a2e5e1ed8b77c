// SPDX-License-Identifier: GPL-2.0-or-later
// Reads a file's mappings, and the data behind one, straight from the LUN.
#pragma once

#include "volume/mapping.h"

namespace vmfs {

// A run of a file's bytes that lie together, within one block.
struct Extent {
    uint64_t length = 0;
    VolumeOffset address = {};  // none if they read as zeros
    bool is_durable = true;     // no loss of the array's cache can uncover another file's bytes
    bool is_own = false;        // known not to be shared
    uint64_t moves = 0;         // differs between two looks if a block may have left the file
};

struct LeafContent {
    LeafMappings mappings{};
    VolumeOffset page = {};
    std::optional<uint64_t> absent_until = {};  // set if there is no such leaf
};
Result<LeafContent> read_leaf(const Disk& disk, const Layout& layout, VolumeOffset descriptor,
                              uint64_t leaf);

// The first run of a range that starts in this leaf.
Run first_run(const LeafMappings& mappings, uint64_t offset, uint64_t length);

// The whole grains around part of a block. What is not the file's never reaches the caller.
Result<Buffer> read_masked(Lun& lun, const Mapping& mapping, uint64_t within, uint64_t length,
                           const Terms& terms);
// Copies a mapping's written grains to the same places in an unused block, durably.
Result<> copy_grains(Lun& lun, const Mapping& mapping, VolumeOffset block);

}  // namespace vmfs
