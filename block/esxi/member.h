// SPDX-License-Identifier: GPL-2.0-or-later
// What VMware's volume manager keeps on one partition: whose part it is, and which.
#pragma once

#include "esxi/partitions.h"

namespace vmfs::esxi {

inline constexpr size_t most_members = 32;
// A 64 TiB VMFS-5 volume has half as many.
inline constexpr size_t most_extents = size_t{1} << 19;

struct Extent {
    uint64_t volume_offset = 0;
    uint64_t partition_offset = 0;
    uint64_t length = 0;
    size_t member = 0;
};

struct Member {
    Partition partition;
    std::string device_uuid;  // empty, as is the next, without a volume manager
    std::string volume_uuid;
    uint32_t snapshot = 0;
    uint64_t volume_size = 0;
    uint32_t member_count = 1;
    std::vector<std::string> member_names;  // in the order that they joined; on the first only
    std::vector<Extent> extents;            // all inside the partition
};

// Whether the partition has the magic number of a volume manager or a file system.
Result<bool> is_member(const Partition& partition);
Result<Member> read_member(const Partition& partition);

}  // namespace vmfs::esxi
