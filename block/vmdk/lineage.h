// SPDX-License-Identifier: GPL-2.0-or-later
// Content IDs: how a delta knows that its parent has not changed under it.
#pragma once

#include "vmdk/descriptor_file.h"

namespace vmfs::vmdk {

// Whether `parent` is still what `child` was made from.
//
// A merge writes to the parent, and so changes its CID, while the child that is being
// merged still needs it. The same write notes that one child in the parent's database,
// so a crash or a cancelled job leaves it usable, while its siblings are refused.
bool is_parent_of(const Descriptor& parent, const Descriptor& child);

// Fails with both files and both values named.
Result<> check_parent(const DescriptorFile& parent, const DescriptorFile& child);

// Gives `descriptor` a new CID made from `random`, and notes the children being merged.
Result<> renew_cid(Descriptor& descriptor, uint64_t random, const std::vector<Descriptor>& merging);

// Fails if a parent at `path` would close a loop or make the chain too long.
// `children` are the paths of the links above it.
Result<> check_descent(const std::vector<std::string>& children, const std::string& path);

}  // namespace vmfs::vmdk
