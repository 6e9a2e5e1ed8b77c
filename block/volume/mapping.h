// SPDX-License-Identifier: GPL-2.0-or-later
// Where one block of a file lies, and which of its 4 KiB grains have been written.
// An unwritten grain reads as zeros, whatever the LUN holds there: so a first write
// has no block to zero.
#pragma once

#include "volume/system_file.h"

namespace vmfs {

inline constexpr uint64_t grain_size = 4 * KiB;
inline constexpr uint32_t grains_per_block = block_size / grain_size;

class GrainSet {
public:
    // From `first` up to, but without, `end`.
    static GrainSet range(uint32_t first, uint32_t end);
    // Those that these bytes of a block touch.
    static GrainSet touching(uint64_t offset, uint64_t length);

    bool operator==(const GrainSet&) const = default;
    GrainSet operator&(const GrainSet& other) const;
    GrainSet operator|(const GrainSet& other) const;
    [[nodiscard]] GrainSet without(const GrainSet& other) const;

    [[nodiscard]] bool empty() const { return *this == GrainSet(); }
    [[nodiscard]] bool has(uint32_t grain) const {
        return (words.at(grain / 64) >> grain % 64 & 1) != 0;
    }
    // The first grain after `grain` that differs from it, or the end of the block.
    [[nodiscard]] uint32_t end_of_run(uint32_t grain) const;
    // Each run of members, as its first grain and its end.
    [[nodiscard]] std::vector<std::pair<uint32_t, uint32_t>> runs() const;

    std::array<uint64_t, grains_per_block / 64> words{};
};

struct Mapping {
    VolumeOffset block;  // none for a hole
    GrainSet written;
};

// A leaf is a pointer block full of mappings.
inline constexpr RecordType mappings_type{"MAPS", "mapping record"};
inline constexpr uint32_t mappings_per_record = 6;
inline constexpr uint32_t mappings_per_leaf = mappings_per_record * records_per_page;

// `position` counts within the leaf; `record` is the one that it falls in.
Result<Mapping> read_mapping(const Layout& layout, const Record& record, uint32_t position);
void write_mapping(Record& record, uint32_t position, const Mapping& mapping);

}  // namespace vmfs
