// SPDX-License-Identifier: GPL-2.0-or-later
// The tree from a descriptor to its leaves, which hold a file's mappings or a
// directory's buckets. Its shape is fixed: the first leaves hang from the descriptor,
// the next from one level of pointer blocks, and the rest from two.
#pragma once

#include "volume/descriptor.h"

namespace vmfs {

class Node;

inline constexpr uint32_t pointers_per_record = Record::payload_size / 8;
inline constexpr uint64_t pointers_per_page = uint64_t{pointers_per_record} * records_per_page;
inline constexpr uint64_t direct_leaves = 64;
inline constexpr uint64_t single_indirect_leaves = 48 * pointers_per_page;
inline constexpr uint64_t data_leaves =
    direct_leaves + single_indirect_leaves + pointers_per_page * pointers_per_page;
// Past a file's data come its annex, and then a draft of each depth: a copy of a shared
// pointer block that is being made.
inline constexpr uint64_t first_annex_leaf = data_leaves;
inline constexpr uint64_t first_draft_leaf = first_annex_leaf + pointers_per_page;
inline constexpr uint64_t all_leaves =
    first_draft_leaf + 1 + pointers_per_page + pointers_per_page * pointers_per_page;

// `position` counts from the first record of the page; `record` is the one that it falls in.
VolumeOffset read_pointer(const Record& record, uint64_t position);
void write_pointer(Record& record, uint64_t position, VolumeOffset target);

// One of the pointers in a descriptor.
struct Branch {
    uint32_t position;
    uint32_t depth;  // levels of pointer blocks between it and its leaves
    uint64_t first_leaf;
};
Branch branch_at(uint32_t position);
Branch branch_to(uint64_t leaf);
inline constexpr uint32_t data_branches = 113;
inline constexpr uint32_t first_draft_branch = data_branches + 1;
inline constexpr uint32_t branch_count = first_draft_branch + 3;
uint64_t leaves_under(uint32_t depth);

using RecordSource = std::function<Result<Record>(VolumeOffset, RecordType)>;

struct LeafSearch {
    VolumeOffset leaf;      // none if it does not exist
    uint64_t absent_until;  // in that case, no leaf before this one does
};
Result<LeafSearch> find_leaf(const Layout& layout, const RecordSource& read,
                             VolumeOffset descriptor, uint64_t leaf);

// Calls `visit` for a page and, if that returns true, for those below it. It reads without locks.
using PageVisit = std::function<Result<bool>(VolumeOffset page, uint32_t depth)>;
Result<> walk_pages(const Disk& disk, const Layout& layout, VolumeOffset page, uint32_t depth,
                    const PageVisit& visit);

// Changes a tree within a transaction. Only sweep() looks out for shared pages: the path to a
// leaf must be the file's own before anything else changes it (sharing.h).
class TreeEditor {
public:
    using PageSupply = std::function<Result<VolumeOffset>()>;
    enum class Fate { keep, remove, stop };
    using Visit = std::function<Result<Fate>(uint64_t leaf, VolumeOffset address)>;

    explicit TreeEditor(Node& node) : node_(node) {}

    Result<VolumeOffset> find(uint64_t leaf);
    // Hangs `address` in the tree, with any pointer blocks that are missing above it.
    Result<> attach(uint64_t leaf, VolumeOffset address, const PageSupply& supply);
    // The leaf, which is made of empty records of `type` if it did not exist.
    Result<VolumeOffset> ensure(uint64_t leaf, RecordType type, const PageSupply& supply);

    // Visits the leaves in a range in order, frees those that are to go, and any
    // pointer block that this empties. A shared page is let go of whole, so it must lie within
    // the range. Returns false if `visit` stopped it, or the transaction is full.
    Result<bool> sweep(uint64_t first, uint64_t end, const Visit& visit);

    // Where a pointer is. A descriptor's content counts as a page.
    struct Slot {
        VolumeOffset page;
        uint64_t position;
    };
    Result<VolumeOffset> get(Slot slot);
    Result<> put(Slot slot, VolumeOffset target);

private:
    struct Sweep {
        uint64_t first;
        uint64_t end;
        const Visit& visit;
    };

    [[nodiscard]] VolumeOffset record_of(Slot slot) const;
    Result<> discount(VolumeOffset page, uint32_t depth);
    Result<bool> sweep_below(Slot slot, uint32_t depth, uint64_t first_leaf, const Sweep& range);

    Node& node_;
};

}  // namespace vmfs
