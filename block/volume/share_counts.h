// SPDX-License-Identifier: GPL-2.0-or-later
// How many pointers lead to a pointer block or a file block, beyond the first.
//
// A count covers only the pointers straight to the resource. What lies under a shared pointer
// block is shared too, whatever its own count says: that is why a snapshot is cheap.
#pragma once

#include <bitset>

#include "volume/allocator.h"

namespace vmfs {

inline constexpr uint32_t most_sharers = 65'535;

// These guard the resource's cluster, and refuse a resource that is not in use.
Result<uint32_t> shares_of(Transaction& transaction, Resource kind, VolumeOffset address);
// Code::too_large if `most` pointers lead to it already.
Result<> add_share(Transaction& transaction, Resource kind, VolumeOffset address, uint32_t most);
// Returns false, and does nothing, if there is only the one pointer.
Result<bool> drop_share(Transaction& transaction, Resource kind, VolumeOffset address);

// Reads counts without locks, for reports and hints, and remembers them.
class ShareGlimpses {
public:
    ShareGlimpses(const Disk& disk, const Layout& layout) : disk_(disk), layout_(layout) {}

    Result<bool> is_shared(Resource kind, VolumeOffset address);

private:
    const Disk& disk_;
    const Layout& layout_;
    std::map<VolumeOffset, uint32_t> counted_;  // by cluster
    std::map<VolumeOffset, std::bitset<ShareCounts::per_record>> shared_;
};

}  // namespace vmfs
