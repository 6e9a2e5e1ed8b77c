// SPDX-License-Identifier: GPL-2.0-or-later
// How much space files have, share, and really take on the array (the VMFS paper, section 4.6).
// It is read without locks, so on a volume in use it is of no single instant.
#pragma once

#include "volume/descriptor.h"

namespace vmfs {

class Mount;

struct FileUsage {
    uint64_t shared = 0;       // of what is allocated to it
    uint64_t compactable = 0;  // what File::compact() would free
    std::optional<uint64_t> array_mapped = {};
};
Result<FileUsage> measure_file(Mount& mount, FileId file);

struct VolumeUsage {
    uint64_t provisioned = 0;  // the files' sizes
    uint64_t shared = 0;       // blocks that more than one file has, counted once
    std::optional<uint64_t> array_mapped = {};
};
Result<VolumeUsage> measure_volume(Mount& mount);

// Every file, with a name or not. A damaged one is passed over.
Result<> for_each_file(Mount& mount,
                       const std::function<Result<>(FileId, const Descriptor&)>& visit);

}  // namespace vmfs
