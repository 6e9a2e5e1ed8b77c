// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/file_space.h"

#include "base/safety.h"
#include "base/text.h"
#include "volume/pointer_tree.h"
#include "volume/small_file.h"

namespace vmfs {
namespace {

using Fate = TreeEditor::Fate;

VolumeOffset record_for(Node& node, VolumeOffset leaf, uint64_t index) {
    return node.disk().after(leaf, index % mappings_per_leaf / mappings_per_record);
}

// Runs transactions from `next` until `step`, which moves its cursor on, reaches `end`.
Result<Descriptor> in_steps(Mount& mount, const HeldLock& held, uint64_t next, uint64_t end,
                            const std::function<Result<>(Node&, uint64_t&)>& step) {
    while (true) {
        uint64_t cursor = next;
        const Descriptor after = TRY(edit_file(mount, held, [&](Node& node) {
            cursor = next;
            return step(node, cursor);
        }));
        next = cursor;
        if (next >= end) return after;
        RARE("a job takes several transactions");
    }
}

// Fills empty windows until `wanted` more resources are there, or there is no more room.
Result<std::vector<VolumeOffset>> fill_windows(Node& node, std::span<Window> windows, Resource kind,
                                               uint64_t wanted) {
    std::vector<VolumeOffset> added;
    for (Window& window : windows) {
        if (window.bits != 0 || added.size() >= wanted) continue;
        auto taken = allocate(node.transaction(), kind, wanted - added.size());
        if (failed_with(taken, Code::no_space)) break;
        window = TRY(std::move(taken));
        const auto addresses = window.addresses(node.layout().file(kind).resource_size);
        added.insert(added.end(), addresses.begin(), addresses.end());
    }
    return added;
}

// Takes `wanted` out of the windows, or the first there is if none is named.
Result<VolumeOffset> use_spare(std::span<Window> windows, uint64_t resource_size,
                               VolumeOffset wanted) {
    for (Window& window : windows) {
        for (const VolumeOffset address : window.addresses(resource_size)) {
            if (wanted && address != wanted) continue;
            window.bits &= ~(uint64_t{1} << (address - window.first) / resource_size);
            if (window.bits == 0) window = {};
            return address;
        }
    }
    return fail(Code::corrupt, "the file's descriptor has lost its spare resources");
}

Result<> allocate_blocks(Node& node, uint64_t& index, uint64_t end) {
    Transaction& transaction = node.transaction();
    const auto supply = [&] { return allocate_one(transaction, Resource::pointer_block); };
    while (index < end && transaction.has_room()) {
        const VolumeOffset leaf =
            TRY(TreeEditor(node).ensure(index / mappings_per_leaf, mappings_type, supply));
        TRY(transaction.load_page(leaf, mappings_type));
        const uint64_t leaf_end = std::min(end, round_up(index + 1, mappings_per_leaf));
        uint64_t holes = 0;
        while (index + holes < leaf_end && !TRY(get_mapping(node, leaf, index + holes)).block)
            holes++;
        if (holes == 0) {
            index++;
            continue;
        }
        for (const VolumeOffset block :
             TRY(allocate(transaction, Resource::file_block, holes)).addresses(block_size)) {
            TRY(set_mapping(node, leaf, index++, {block}));
            node.descriptor.blocks++;
        }
    }
    return {};
}

// Writes zeros to the unwritten grains of the blocks from `index` to the end of its leaf.
Result<> zero_blocks(Node& node, uint64_t& index, uint64_t end) {
    const Buffer zeros(block_size);
    const VolumeOffset leaf = TRY(TreeEditor(node).find(index / mappings_per_leaf));
    if (!leaf) return fail(Code::corrupt, "the file has lost a pointer block");
    TRY(node.transaction().load_page(leaf, mappings_type));
    const GrainSet all = GrainSet::range(0, grains_per_block);
    std::vector<DataWrite> writes;
    for (end = std::min(end, round_up(index + 1, mappings_per_leaf)); index < end; index++) {
        const Mapping mapping = TRY(get_mapping(node, leaf, index));
        if (!mapping.block) return fail(Code::corrupt, "the file has lost a block");
        for (const auto& [first, last] : all.without(mapping.written).runs()) {
            writes.push_back(
                {mapping.block + first * grain_size, zeros.bytes(0, (last - first) * grain_size)});
        }
        TRY(set_mapping(node, leaf, index, {mapping.block, all}));
    }
    // The file's lock is held, so the blocks are ours before the commit too.
    return node.disk().write({}, writes);
}

struct Unwriting {
    uint64_t offset;
    uint64_t end;
    Space space;
};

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
            const bool changes = !(mapping.written & gone).empty();
            mapping.written = mapping.written.without(gone);
            if (range.space == Space::release && mapping.written.empty()) {
                TRY(node.release(Resource::file_block, std::exchange(mapping.block, {})));
                node.descriptor.blocks -= std::min<uint64_t>(node.descriptor.blocks, 1);
            }
            if (changes || !mapping.block) TRY(set_mapping(node, leaf, index, mapping));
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
        if (TRY(TreeEditor(node).sweep(start, end, each))) cursor = end;
        return {};
    }));
    return {};
}

Result<> trim_file(Mount& mount, const HeldLock& held, uint64_t size) {
    TRY(unwrite_range(mount, held, round_up(size, block_size),
                      all_leaves * mappings_per_leaf * block_size, Space::release));
    TRY(edit_file(mount, held, [](Node& node) -> Result<> {
        node.descriptor.flags &= ~Descriptor::needs_trim;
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
        TRY(unwrite_range(mount, held, 0, all_leaves * mappings_per_leaf * block_size,
                          Space::release));
    }
    TRY(edit_file(mount, held, [](Node& node) -> Result<> {
        TRY(release_sub_blocks(node, TRY(sub_blocks_of(node))));
        node.descriptor = {.edits = node.descriptor.edits};
        node.reset_content(Form::inline_data);
        return node.release(Resource::descriptor, node.address());
    }));
    return {};
}

}  // namespace

Result<Mapping> get_mapping(Node& node, VolumeOffset leaf, uint64_t index) {
    const Record* record =
        TRY(node.transaction().read(record_for(node, leaf, index), mappings_type));
    return read_mapping(node.layout(), *record, index % mappings_per_leaf);
}

Result<> set_mapping(Node& node, VolumeOffset leaf, uint64_t index, const Mapping& mapping) {
    write_mapping(*TRY(node.modify(record_for(node, leaf, index), mappings_type)),
                  index % mappings_per_leaf, mapping);
    return {};
}

Result<Spares> add_spares(Mount& mount, const HeldLock& held, uint64_t blocks, uint64_t pages) {
    Spares spares;
    TRY(edit_file(mount, held, [&](Node& node) -> Result<> {
        Descriptor& file = node.descriptor;
        spares.blocks = TRY(fill_windows(node, file.spare_blocks, Resource::file_block, blocks));
        TRY(fill_windows(node, file.spare_pages, Resource::pointer_block,
                         pages - std::min(pages, count_of(file.spare_pages))));
        spares.pages = count_of(file.spare_pages);
        return {};
    }));
    return spares;
}

Result<> return_spares(Mount& mount, const HeldLock& held) {
    TRY(edit_file(mount, held, [](Node& node) -> Result<> {
        const auto give_back = [&](std::span<Window> windows, Resource kind) -> Result<> {
            for (Window& window : windows) {
                for (const VolumeOffset address :
                     std::exchange(window, {}).addresses(node.layout().file(kind).resource_size)) {
                    TRY(deallocate(node.transaction(), kind, address));
                }
            }
            return {};
        };
        TRY(give_back(node.descriptor.spare_blocks, Resource::file_block));
        return give_back(node.descriptor.spare_pages, Resource::pointer_block);
    }));
    return {};
}

Result<Descriptor> commit_mappings(Mount& mount, const HeldLock& held,
                                   std::span<const NewMapping> mappings, uint64_t size) {
    return in_steps(mount, held, 0, mappings.size(), [&](Node& node, uint64_t& next) -> Result<> {
        Descriptor& file = node.descriptor;
        const auto supply = [&] {
            return use_spare(file.spare_pages,
                             node.layout().file(Resource::pointer_block).resource_size, {});
        };
        file.size = std::max(file.size, size);
        node.touch();
        for (; next < mappings.size() && node.transaction().has_room(); next++) {
            const auto& [index, added] = mappings[next];
            const VolumeOffset leaf =
                TRY(TreeEditor(node).ensure(index / mappings_per_leaf, mappings_type, supply));
            TRY(node.transaction().load_page(leaf, mappings_type));
            const Mapping old = TRY(get_mapping(node, leaf, index));
            if (!old.block) {
                TRY(use_spare(file.spare_blocks, block_size, added.block));
                file.blocks++;
            } else if (old.block != added.block) {
                return fail(Code::corrupt, "the file's mappings have changed under its lock");
            }
            TRY(set_mapping(node, leaf, index, {added.block, old.written | added.written}));
        }
        return {};
    });
}

Result<> unwrite_range(Mount& mount, const HeldLock& held, uint64_t offset, uint64_t end,
                       Space space) {
    constexpr uint64_t leaf_span = mappings_per_leaf * block_size;
    return sweep_leaves(
        mount, held, offset / leaf_span, divide_up(end, leaf_span),
        [&](Node& node, uint64_t leaf, VolumeOffset address, uint64_t& cursor) {
            return unwrite_in_leaf(node, leaf, address, {offset, end, space}, cursor);
        });
}

Result<> grow_file(Mount& mount, const HeldLock& held, uint64_t size, Provision provision) {
    const Descriptor before = TRY(read_descriptor(mount.disk, held.file));
    const uint64_t first = before.size / block_size;
    const uint64_t end = divide_up(size, block_size);
    const auto provide = [&]() -> Result<> {
        constexpr uint64_t worth_counting = 16;
        if (end - first > worth_counting) {
            const uint64_t free =
                TRY(count_free(mount.disk, mount.layout.file(Resource::file_block)));
            if (free + 1 < end - first) {
                return fail(Code::no_space, "the volume is full: {} more is needed, and {} is free",
                            human_size(size - before.size), human_size(free * block_size));
            }
        }
        TRY(in_steps(mount, held, first, end, [&](Node& node, uint64_t& index) {
            node.descriptor.flags |= Descriptor::needs_trim;
            return allocate_blocks(node, index, end);
        }));
        if (provision != Provision::zeroed) return {};
        TRY(in_steps(mount, held, first, end,
                     [&](Node& node, uint64_t& index) { return zero_blocks(node, index, end); }));
        return {};
    };
    if (provision != Provision::thin && size > before.size) {
        if (auto provided = provide(); !provided) {
            RARE("a failed growth is undone");
            TRY(trim_file(mount, held, before.size));
            return provided;
        }
    }
    TRY(edit_file(mount, held, [&](Node& node) -> Result<> {
        node.descriptor.size = size;
        node.descriptor.flags &= ~Descriptor::needs_trim;
        if (before.size == 0) node.descriptor.provision = provision;
        node.touch();
        return {};
    }));
    return {};
}

Result<> shrink_file(Mount& mount, const HeldLock& held, uint64_t size) {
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
    if (descriptor.has_spares()) TRY(return_spares(mount, held));
    if ((descriptor.flags & Descriptor::unlinked) != 0) return delete_file(mount, held, descriptor);
    if ((descriptor.flags & Descriptor::needs_trim) == 0 || descriptor.form != Form::tree)
        return {};
    RARE("an interrupted resize is finished");
    return trim_file(mount, held, descriptor.size);
}

}  // namespace vmfs
