// SPDX-License-Identifier: GPL-2.0-or-later
// Where a locked file's bytes lie on the LUNs, for those who go there without us (the VMFS paper,
// section 4.3), and for telling two snapshots apart.
#pragma once

#include "volume/file.h"

namespace vmfs {

struct PlacedRange {
    uint64_t offset;  // in the file
    uint64_t length;
    VolumeOffset address;
};

// The parts of a range that are not zeros, with neighbours joined.
Result<std::vector<PlacedRange>> list_blocks(File& file, uint64_t offset, uint64_t length);

// Gives a range blocks that are the file's alone, durably and without changing what it reads as.
// Whatever is then written to them on the LUN is the file's data.
Result<std::vector<PlacedRange>> open_blocks(Runtime& runtime, File& file, uint64_t offset,
                                             uint64_t length);

struct ByteRange {
    uint64_t offset;
    uint64_t length;
};
// The grains in which two files differ; the shorter reads as zeros past its end. Unless `is_exact`,
// it reads no data, and also lists what was written again unchanged or has moved.
Result<std::vector<ByteRange>> list_differences(Runtime& runtime, File& one, File& other,
                                                bool is_exact);

}  // namespace vmfs
