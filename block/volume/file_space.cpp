// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/file_space.h"

#include "base/safety.h"
#include "base/text.h"
#include "volume/file_trim.h"
#include "volume/pointer_tree.h"
#include "volume/sharing.h"

namespace vmfs {
namespace {

VolumeOffset record_for(Node& node, VolumeOffset leaf, uint64_t index) {
    return node.disk().after(leaf, index % mappings_per_leaf / mappings_per_record);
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
        const auto addresses = window.addresses(node.layout().size_of(kind));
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
        }
    }
    return {};
}

// Fills the unwritten grains of the blocks from `index` to the end of its leaf, durably.
using Filler = std::function<Result<>(uint64_t offset, VolumeOffset address, uint64_t length)>;
Result<> fill_blocks(Node& node, uint64_t& index, uint64_t end, const Filler& fill) {
    constexpr unsigned parallel_fills = 16;
    const VolumeOffset leaf = TRY(TreeEditor(node).find(index / mappings_per_leaf));
    if (!leaf) return fail(Code::corrupt, "the file has lost a pointer block");
    TRY(node.transaction().load_page(leaf, mappings_type));
    const GrainSet all = GrainSet::range(0, grains_per_block);
    std::vector<std::function<Result<>()>> fills;
    for (end = std::min(end, round_up(index + 1, mappings_per_leaf)); index < end; index++) {
        const Mapping mapping = TRY(get_mapping(node, leaf, index));
        if (!mapping.block) return fail(Code::corrupt, "the file has lost a block");
        for (const auto& [first, last] : all.without(mapping.written).runs()) {
            fills.emplace_back(std::bind_front(fill, index * block_size + first * grain_size,
                                               mapping.block + first * grain_size,
                                               (last - first) * grain_size));
        }
        TRY(set_mapping(node, leaf, index, {mapping.block, all}));
    }
    // The file's lock is held, so the blocks are ours before the commit too.
    Mount& mount = node.transaction().mount();
    return mount.offloads.durably(mount.disk.terms(), [&] {
        return for_each_parallel(mount.runtime, fills.size(), parallel_fills,
                                 [&](size_t number) { return fills[number](); });
    });
}

}  // namespace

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

Result<Mapping> get_mapping(Node& node, VolumeOffset leaf, uint64_t index) {
    const Record* record =
        TRY(node.transaction().read(record_for(node, leaf, index), mappings_type));
    return read_mapping(node.layout(), *record, index % mappings_per_leaf);
}

Result<> set_mapping(Node& node, VolumeOffset leaf, uint64_t index, const Mapping& mapping) {
    if (index < data_leaves * mappings_per_leaf)
        node.recount(TRY(get_mapping(node, leaf, index)), mapping);
    write_mapping(*TRY(node.modify(record_for(node, leaf, index), mappings_type)),
                  index % mappings_per_leaf, mapping);
    return {};
}

Result<> release_what_has_left(Node& node, const Mapping& before, const Mapping& after) {
    for (const VolumeOffset layer : before.layers()) {
        if (layer && !after.names(layer)) TRY(node.release(Resource::file_block, layer));
    }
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

Result<> return_spares(Mount& mount, const HeldLock& held, Wear wear) {
    TRY(edit_file(mount, held, [wear](Node& node) -> Result<> {
        const auto give_back = [&](std::span<Window> windows, Resource kind) -> Result<> {
            for (Window& window : windows) {
                for (const VolumeOffset address :
                     std::exchange(window, {}).addresses(node.layout().size_of(kind))) {
                    TRY(deallocate(node.transaction(), kind, address, wear));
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
                                   std::span<const NewMapping> mappings, uint64_t size,
                                   const Job& on_durable) {
    return in_steps(mount, held, 0, mappings.size(), [&](Node& node, uint64_t& next) -> Result<> {
        Descriptor& file = node.descriptor;
        const auto supply = [&] {
            return use_spare(file.spare_pages, node.layout().size_of(Resource::pointer_block), {});
        };
        node.transaction().pass_on_records();
        file.size = std::max(file.size, size);
        node.touch();
        for (; next < mappings.size() && node.transaction().has_room(); next++) {
            const auto& [index, mapping] = mappings[next];
            const VolumeOffset leaf =
                TRY(TreeEditor(node).ensure(index / mappings_per_leaf, mappings_type, supply));
            TRY(node.transaction().load_page(leaf, mappings_type));
            const Mapping old = TRY(get_mapping(node, leaf, index));
            if (old.block != mapping.block)
                TRY(use_spare(file.spare_blocks, block_size, mapping.block));
            if (mapping.base && !old.names(mapping.base))
                return fail(Code::corrupt, "the file's mappings have changed under its lock");
            TRY(set_mapping(node, leaf, index, mapping));
            TRY(release_what_has_left(node, old, mapping));
        }
        if (next == mappings.size()) node.transaction().on_journaled(on_durable);
        return {};
    });
}

Result<> write_annex(Mount& mount, const HeldLock& held, ConstBytes content) {
    constexpr uint64_t start = first_annex_leaf * leaf_span;
    const uint64_t end = start + round_up(content.size(), block_size);
    // The blocks that it has are used again, so that a full volume can still store as much.
    TRY(unwrite_leaves(mount, held, {end, first_draft_leaf * leaf_span, Space::release}));
    if (content.empty()) return {};
    TRY(unwrite_leaves(mount, held, {start, end, Space::keep}));
    TRY(in_steps(mount, held, start / block_size, end / block_size,
                 [&](Node& node, uint64_t& index) {
                     return allocate_blocks(node, index, end / block_size);
                 }));
    const auto write = [&](uint64_t offset, VolumeOffset address, uint64_t length) {
        const ConstBytes part = content.subspan(offset - start);
        const Buffer padded(round_up(std::min(length, part.size()), grain_size));
        std::ranges::copy(part.first(std::min(length, part.size())), padded.data());
        return mount.disk.lun().write(address.value, padded, Durability::cached,
                                      mount.disk.terms());
    };
    TRY(in_steps(mount, held, start / block_size, end / block_size,
                 [&](Node& node, uint64_t& index) {
                     return fill_blocks(node, index, end / block_size, write);
                 }));
    return {};
}

Result<> grow_file(Mount& mount, const HeldLock& held, uint64_t size, Provision provision) {
    const Descriptor before = TRY(read_descriptor(mount.disk, held.file));
    if ((before.flags & Descriptor::needs_trim) != 0) TRY(trim_file(mount, held, before.size));
    const uint64_t first = before.size / block_size;
    const uint64_t end = divide_up(size, block_size);
    const bool may_share = before.has(Descriptor::may_share);
    const auto provide = [&]() -> Result<> {
        constexpr uint64_t worth_counting = 16;
        if (end - first > worth_counting) {
            const uint64_t free =
                TRY(count_free(mount.disk, *TRY(mount.refresh_layout()), Resource::file_block));
            if (free + 1 < end - first) {
                return fail(Code::no_space, "the volume is full: {} more is needed, and {} is free",
                            human_size(size - before.size), human_size(free * block_size));
            }
        }
        for (uint64_t leaf = first / mappings_per_leaf; may_share && leaf * leaf_span < size;
             leaf++)
            TRY(unshare_path(mount, held, leaf));
        TRY(in_steps(mount, held, first, end, [&](Node& node, uint64_t& index) {
            node.descriptor.flags |= Descriptor::needs_trim;
            return allocate_blocks(node, index, end);
        }));
        // Where blocks may be shared, a write can need a new one anyway.
        if (provision != Provision::zeroed || may_share) return {};
        const auto zero = [&](uint64_t, VolumeOffset address, uint64_t length) {
            return mount.offloads.zero(address.value, length, mount.disk.terms());
        };
        TRY(in_steps(mount, held, first, end, [&](Node& node, uint64_t& index) {
            return fill_blocks(node, index, end, zero);
        }));
        return {};
    };
    if (provision != Provision::thin && size > before.size) {
        if (may_share) TRY(unshare_end(mount, held, before.size));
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

}  // namespace vmfs
