// SPDX-License-Identifier: GPL-2.0-or-later
// Dirty bitmaps, stored with the file that they track. A note lists them, and the annex has their
// bits. The descriptor says whether the data has changed since, whoever changed it: so after a
// crash, or a write by a program that keeps no bitmaps, they are known to be inconsistent.
#pragma once

#include <string>
#include <vector>

#include "volume/notes.h"

namespace vmfs {

inline constexpr size_t most_bitmaps = 64;
inline constexpr size_t longest_bitmap_name = 1023;
inline constexpr uint64_t largest_annex = GiB;

struct StoredBitmap {
    std::string name;
    uint32_t granularity = 0;  // bytes for each bit
    bool is_recording = true;
    bool is_consistent = false;
    uint64_t file_size = 0;  // that its bits cover
    std::vector<uint8_t> bits = {};

    bool operator==(const StoredBitmap&) const = default;
};

// A bitmap whose bits are damaged is returned as inconsistent.
Result<std::vector<StoredBitmap>> read_bitmaps(Mount& mount, FileId file, bool with_bits);
// Replaces them all. Only with `are_final` are bits stored, and the annex marked current.
Result<> write_bitmaps(Mount& mount, const HeldLock& held, std::span<const StoredBitmap> bitmaps,
                       bool are_final);

}  // namespace vmfs
