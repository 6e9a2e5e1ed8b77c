// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/file_trim.h"

#include "base/safety.h"
#include "volume/file_space.h"
#include "volume/pointer_tree.h"
#include "volume/sharing.h"
#include "volume/small_file.h"

namespace vmfs {
namespace {

using Fate = TreeEditor::Fate;

Mapping unwritten(const Mapping& mapping, const GrainSet& gone, Space space) {
    Mapping rest{mapping.block, mapping.written.without(gone), mapping.base,
                 mapping.from_base().without(gone)};
    if (rest.inherited.empty()) rest.base = {};
    if (space == Space::release && rest.written.empty()) return {rest.base, rest.inherited};
    return rest;
}

Result<Fate> unwrite_in_leaf(Node& node, uint64_t leaf_index, VolumeOffset leaf,
                             const Unwriting& range, uint64_t& cursor) {
    if (!node.transaction().has_room()) return Fate::stop;
    TRY(node.transaction().load_page(leaf, mappings_type));
    bool empty = true;
    for (uint64_t index = leaf_index * mappings_per_leaf;
         index < (leaf_index + 1) * mappings_per_leaf; index++) {
        Mapping mapping = TRY(get_mapping(node, leaf, index));
        const uint64_t start = index * block_size;
        if (mapping.block && start < range.end && start + block_size > range.offset) {
            if (!node.transaction().has_room()) return Fate::stop;
            const uint64_t from = std::max(range.offset, start) - start;
            const GrainSet gone =
                GrainSet::touching(from, std::min(range.end - start, block_size) - from);
            const Mapping before = std::exchange(mapping, unwritten(mapping, gone, range.space));
            if (mapping != before) TRY(set_mapping(node, leaf, index, mapping));
            TRY(release_what_has_left(node, before, mapping));
        }
        empty = empty && !mapping.block;
    }
    cursor = leaf_index + 1;
    return empty ? Fate::remove : Fate::keep;
}

Result<> sweep_leaves(
    Mount& mount, const HeldLock& held, uint64_t first, uint64_t end,
    const std::function<Result<Fate>(Node&, uint64_t, VolumeOffset, uint64_t&)>& visit) {
    TRY(in_steps(mount, held, first, end, [&](Node& node, uint64_t& cursor) -> Result<> {
        // It starts a leaf early, so that a pointer block which that leaf emptied is met again.
        const uint64_t start = std::max(first + 1, cursor) - 1;
        const auto each = [&](uint64_t leaf, VolumeOffset address) {
            return visit(node, leaf, address, cursor);
        };
        node.keeps_count = first > 0 || end < all_leaves;
        if (TRY(TreeEditor(node).sweep(start, end, each))) cursor = end;
        return {};
    }));
    return {};
}

Result<> delete_file(Mount& mount, const HeldLock& held, const Descriptor& descriptor) {
    if (descriptor.kind == FileKind::directory) {
        TRY(sweep_leaves(mount, held, 0, all_leaves,
                         [](Node& node, uint64_t, VolumeOffset, uint64_t&) -> Result<Fate> {
                             return node.transaction().has_room() ? Fate::remove : Fate::stop;
                         }));
    } else if (descriptor.form == Form::tree) {
        TRY(unwrite_leaves(mount, held, {0, all_leaves * leaf_span, Space::release}));
    }
    TRY(edit_file(mount, held, [](Node& node) -> Result<> {
        TRY(release_sub_blocks(node, TRY(sub_blocks_of(node))));
        if (node.descriptor.notes)
            TRY(node.release(Resource::pointer_block, node.descriptor.notes));
        node.descriptor = {.edits = node.descriptor.edits};
        node.reset_content(Form::inline_data);
        return node.release(Resource::descriptor, node.address());
    }));
    return {};
}

}  // namespace

Result<> unwrite_leaves(Mount& mount, const HeldLock& held, const Unwriting& range) {
    return sweep_leaves(mount, held, range.offset / leaf_span, divide_up(range.end, leaf_span),
                        [&](Node& node, uint64_t leaf, VolumeOffset address, uint64_t& cursor) {
                            return unwrite_in_leaf(node, leaf, address, range, cursor);
                        });
}

Result<> unshare_end(Mount& mount, const HeldLock& held, uint64_t size) {
    return size == 0 ? Result<>()
                     : unshare_path(mount, held, round_up(size, block_size) / leaf_span);
}

Result<> trim_file(Mount& mount, const HeldLock& held, uint64_t size) {
    TRY(unshare_end(mount, held, size));
    TRY(unwrite_leaves(mount, held,
                       {round_up(size, block_size), data_leaves * leaf_span, Space::release}));
    TRY(edit_file(mount, held, [](Node& node) -> Result<> {
        node.descriptor.flags &= ~Descriptor::needs_trim;
        return {};
    }));
    return {};
}

Result<> unwrite_range(Mount& mount, const HeldLock& held, uint64_t offset, uint64_t end,
                       Space space) {
    if (TRY(read_descriptor(mount.disk, held.file)).has(Descriptor::may_share)) {
        for (const uint64_t edge : std::set{offset / leaf_span, (end - 1) / leaf_span})
            TRY(unshare_path(mount, held, edge));
    }
    return unwrite_leaves(mount, held, {offset, end, space});
}

Result<> drop_drafts(Mount& mount, const HeldLock& held) {
    RARE("a draft is dropped");
    TRY(unwrite_leaves(mount, held,
                       {first_draft_leaf * leaf_span, all_leaves * leaf_span, Space::release}));
    TRY(edit_file(mount, held, [](Node& node) -> Result<> {
        node.descriptor.flags &= ~Descriptor::has_drafts;
        return {};
    }));
    return {};
}

Result<> shrink_file(Mount& mount, const HeldLock& held, uint64_t size) {
    TRY(unshare_end(mount, held, size));
    TRY(edit_file(mount, held, [&](Node& node) -> Result<> {
        node.descriptor.size = size;
        node.descriptor.flags |= Descriptor::needs_trim;
        node.touch();
        return {};
    }));
    return trim_file(mount, held, size);
}

Result<> tidy_file(Mount& mount, const HeldLock& held) {
    const auto found = read_descriptor(mount.disk, held.file);
    if (failed_with(found, Code::not_found)) return {};
    const Descriptor descriptor = TRY(Result<Descriptor>(found));
    if (descriptor.has_spares()) TRY(return_spares(mount, held, Wear::used));
    if ((descriptor.flags & Descriptor::unlinked) != 0) return delete_file(mount, held, descriptor);
    if ((descriptor.flags & Descriptor::has_drafts) != 0) TRY(drop_drafts(mount, held));
    if ((descriptor.flags & Descriptor::needs_trim) == 0 || descriptor.form != Form::tree)
        return {};
    RARE("an interrupted resize is finished");
    return trim_file(mount, held, descriptor.size);
}

}  // namespace vmfs
