// SPDX-License-Identifier: GPL-2.0-or-later
// Where one block of a file lies, and which of its 4 KiB grains have been written.
// An unwritten grain reads as zeros, whatever the LUN holds there: so a first write
// has no block to zero. Or it reads from a base, a block that was shared with a snapshot when
// this one was taken: so a first write has no block to copy, either.
#pragma once

#include "volume/layout.h"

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
    [[nodiscard]] uint32_t count() const;
    // From the first member to the last. It must have one.
    [[nodiscard]] std::pair<uint32_t, uint32_t> hull() const;
    // Each run of members, as its first grain and its end.
    [[nodiscard]] std::vector<std::pair<uint32_t, uint32_t>> runs() const;

    std::array<uint64_t, grains_per_block / 64> words{};
};

struct Mapping {
    VolumeOffset block;  // none for a hole
    GrainSet written;
    VolumeOffset base;  // only under a block, and never written through this mapping
    GrainSet inherited;

    bool operator==(const Mapping&) const = default;
    [[nodiscard]] GrainSet from_base() const { return inherited.without(written); }
    [[nodiscard]] GrainSet visible() const { return written | inherited; }
    // The block that a grain is read from. None if it reads as zeros.
    [[nodiscard]] VolumeOffset holder_of(uint32_t grain) const;
    // The end of the run of grains that have the same holder.
    [[nodiscard]] uint32_t end_of_run(uint32_t grain) const;
    [[nodiscard]] std::array<VolumeOffset, 2> layers() const { return {block, base}; }
    [[nodiscard]] uint32_t layer_count() const { return (block ? 1 : 0) + (base ? 1 : 0); }
    [[nodiscard]] bool names(VolumeOffset layer) const { return layer == block || layer == base; }
};

// A leaf is a pointer block full of mappings.
inline constexpr RecordType mappings_type{"MAPS", "mapping record"};
inline constexpr uint32_t mappings_per_record = 6;
inline constexpr uint32_t mappings_per_leaf = mappings_per_record * records_per_page;
inline constexpr uint64_t leaf_span = mappings_per_leaf * block_size;
using LeafMappings = std::array<Mapping, mappings_per_leaf>;

// `position` counts within the leaf; `record` is the one that it falls in.
Result<Mapping> read_mapping(const Layout& layout, const Record& record, uint32_t position);
Result<LeafMappings> read_mappings(const Layout& layout, std::span<const Record> leaf);
void write_mapping(Record& record, uint32_t position, const Mapping& mapping);

}  // namespace vmfs
