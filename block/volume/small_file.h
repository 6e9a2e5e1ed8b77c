// SPDX-License-Identifier: GPL-2.0-or-later
// Files of up to 64 KiB: in the descriptor if they fit, and otherwise in sub-blocks.
// They are read whole and replaced whole, so a crash leaves the old contents or the new.
#pragma once

#include "volume/node.h"

namespace vmfs {

using SmallContent = std::vector<uint8_t>;

// `content` is the descriptor's two content records, unverified.
Result<SmallContent> read_small_file(const Disk& disk, const Layout& layout, VolumeOffset address,
                                     const Descriptor& descriptor, std::span<const Record> content);

// Stores the contents in the smallest form that has room, or in a tree if `as_tree`.
Result<Descriptor> write_small_file(Mount& mount, const HeldLock& held, const SmallContent& content,
                                    bool as_tree);

Result<std::vector<VolumeOffset>> sub_blocks_in(const Layout& layout, const Descriptor& descriptor,
                                                const Record& pointers);
Result<std::vector<VolumeOffset>> sub_blocks_of(Node& node);
Result<> release_sub_blocks(Node& node, const std::vector<VolumeOffset>& sub_blocks);

}  // namespace vmfs
