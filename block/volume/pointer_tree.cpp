// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/pointer_tree.h"

#include "volume/mapping.h"
#include "volume/node.h"
#include "volume/share_counts.h"

namespace vmfs {
namespace {

constexpr uint32_t first_double_branch = data_branches - 1;

size_t pointer_offset(uint64_t position) {
    return Record::header_size + position % pointers_per_record * 8;
}

}  // namespace

VolumeOffset read_pointer(const Record& record, uint64_t position) {
    return {load_le<uint64_t>(record.bytes, pointer_offset(position))};
}

void write_pointer(Record& record, uint64_t position, VolumeOffset target) {
    store_le<uint64_t>(record.bytes, pointer_offset(position), target.value);
}

uint64_t leaves_under(uint32_t depth) {
    return depth == 0 ? 1 : pointers_per_page * leaves_under(depth - 1);
}

Branch branch_at(uint32_t position) {
    if (position < direct_leaves) return {position, 0, position};
    if (position == data_branches) return {position, 1, first_annex_leaf};
    if (position >= first_draft_branch) {
        const uint32_t depth = position - first_draft_branch;
        return {position, depth,
                first_draft_leaf + std::array<uint64_t, 3>{0, 1, 1 + pointers_per_page}.at(depth)};
    }
    return {position, position < first_double_branch ? 1U : 2U,
            direct_leaves + (position - direct_leaves) * pointers_per_page};
}

Branch branch_to(uint64_t leaf) {
    INVARIANT(leaf < first_draft_leaf);
    if (leaf >= first_annex_leaf) return branch_at(data_branches);
    if (leaf < direct_leaves) return branch_at(leaf);
    return branch_at(std::min<uint64_t>(direct_leaves + (leaf - direct_leaves) / pointers_per_page,
                                        first_double_branch));
}

Result<LeafSearch> find_leaf(const Layout& layout, const RecordSource& read,
                             VolumeOffset descriptor, uint64_t leaf) {
    const uint64_t stride = layout.superblock.sector_size;
    const Branch branch = branch_to(leaf);
    VolumeOffset page = descriptor + 2 * stride;
    uint64_t position = branch.position;
    uint64_t first = branch.first_leaf;
    for (uint32_t depth = branch.depth;; depth--) {
        const Record record =
            TRY(read(page + position / pointers_per_record * stride, pointers_type));
        page = read_pointer(record, position);
        if (!page) {
            uint64_t empty = 1;
            while ((position + empty) % pointers_per_record != 0 &&
                   !read_pointer(record, position + empty))
                empty++;
            // Further branches of a file's data only ever cover more than this one.
            return LeafSearch{{}, first + empty * leaves_under(depth)};
        }
        TRY(layout.seat_of(Resource::pointer_block, page));
        if (depth == 0) return LeafSearch{page, leaf};
        position = (leaf - first) / leaves_under(depth - 1);
        first += position * leaves_under(depth - 1);
    }
}

Result<> walk_pages(const Disk& disk, const Layout& layout, VolumeOffset page, uint32_t depth,
                    const PageVisit& visit) {
    if (!page) return {};
    TRY(layout.seat_of(Resource::pointer_block, page));
    if (!TRY(visit(page, depth)) || depth == 0) return {};
    const auto records = TRY(disk.read(page, pointers_type, records_per_page));
    for (uint64_t position = 0; position < pointers_per_page; position++) {
        TRY(walk_pages(disk, layout,
                       read_pointer(records[position / pointers_per_record], position), depth - 1,
                       visit));
    }
    return {};
}

VolumeOffset TreeEditor::record_of(Slot slot) const {
    return node_.disk().after(slot.page, slot.position / pointers_per_record);
}

Result<VolumeOffset> TreeEditor::get(Slot slot) {
    const Record* record = TRY(node_.transaction().read(record_of(slot), pointers_type));
    const VolumeOffset target = read_pointer(*record, slot.position);
    if (target) TRY(node_.layout().seat_of(Resource::pointer_block, target));
    return target;
}

Result<> TreeEditor::put(Slot slot, VolumeOffset target) {
    write_pointer(*TRY(node_.modify(record_of(slot), pointers_type)), slot.position, target);
    return {};
}

Result<VolumeOffset> TreeEditor::find(uint64_t leaf) {
    const auto read = [&](VolumeOffset address, RecordType type) -> Result<Record> {
        return *TRY(node_.transaction().read(address, type));
    };
    return TRY(find_leaf(node_.layout(), read, node_.address(), leaf)).leaf;
}

Result<> TreeEditor::attach(uint64_t leaf, VolumeOffset address, const PageSupply& supply) {
    const Branch branch = branch_to(leaf);
    Slot slot{node_.content(), branch.position};
    for (uint32_t depth = branch.depth; depth > 0; depth--) {
        VolumeOffset page = TRY(get(slot));
        if (!page) {
            page = TRY(supply());
            node_.transaction().create_page(page, pointers_type);
            TRY(put(slot, page));
        }
        slot = {page, (leaf - branch.first_leaf) / leaves_under(depth - 1) % pointers_per_page};
    }
    return put(slot, address);
}

Result<VolumeOffset> TreeEditor::ensure(uint64_t leaf, RecordType type, const PageSupply& supply) {
    if (const VolumeOffset known = TRY(find(leaf))) return known;
    const VolumeOffset page = TRY(supply());
    node_.transaction().create_page(page, type);
    TRY(attach(leaf, page, supply));
    return page;
}

// Takes the blocks under a page out of the descriptor's counts.
Result<> TreeEditor::discount(VolumeOffset page, uint32_t depth) {
    return walk_pages(node_.disk(), node_.layout(), page, depth,
                      [&](VolumeOffset below, uint32_t height) -> Result<bool> {
                          if (height > 0) return true;
                          const auto records =
                              TRY(node_.disk().read(below, mappings_type, records_per_page));
                          for (const Mapping& mapping : TRY(read_mappings(node_.layout(), records)))
                              node_.recount(mapping, {});
                          node_.transaction().mount().service.note_progress();
                          return true;
                      });
}

Result<bool> TreeEditor::sweep_below(Slot slot, uint32_t depth, uint64_t first_leaf,
                                     const Sweep& range) {
    if (first_leaf >= range.end || first_leaf + leaves_under(depth) <= range.first) return true;
    const VolumeOffset page = TRY(get(slot));
    if (!page) return true;

    const bool may_share = node_.descriptor.has(Descriptor::may_share);
    if (may_share && !node_.transaction().has_room()) return false;
    bool empty = true;
    if (may_share && TRY(shares_of(node_.transaction(), Resource::pointer_block, page)) > 0) {
        if (first_leaf < data_leaves && node_.keeps_count) TRY(discount(page, depth));
    } else if (depth == 0) {
        const Fate fate = TRY(range.visit(first_leaf, page));
        if (fate == Fate::stop) return false;
        empty = fate == Fate::remove;
    } else {
        TRY(node_.transaction().load_page(page, pointers_type));
        for (uint64_t position = 0; position < pointers_per_page; position++) {
            const Slot child{page, position};
            if (!TRY(sweep_below(child, depth - 1, first_leaf + position * leaves_under(depth - 1),
                                 range))) {
                return false;
            }
            empty = empty && !TRY(get(child));
        }
    }
    if (empty) {
        TRY(node_.release(Resource::pointer_block, page));
        TRY(put(slot, {}));
    }
    return true;
}

Result<bool> TreeEditor::sweep(uint64_t first, uint64_t end, const Visit& visit) {
    for (uint32_t position = 0; position < branch_count; position++) {
        const Branch branch = branch_at(position);
        if (!TRY(sweep_below({node_.content(), position}, branch.depth, branch.first_leaf,
                             {first, end, visit}))) {
            return false;
        }
    }
    return true;
}

}  // namespace vmfs
