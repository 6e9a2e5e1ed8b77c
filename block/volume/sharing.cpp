// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/sharing.h"

#include "base/safety.h"
#include "volume/file_space.h"
#include "volume/file_trim.h"
#include "volume/leaf_reader.h"
#include "volume/pointer_tree.h"
#include "volume/share_counts.h"

namespace vmfs {
namespace {

// A draft holds one pointer more for a while, and the count has room for that.
constexpr uint32_t most_pointers = most_sharers + 1;

// The last pointer on the way to a leaf, or the first that leads to a shared page.
struct PathEnd {
    TreeEditor::Slot slot;
    uint32_t depth;
    VolumeOffset page = {};  // none if the path ends early
    bool is_shared = false;
};

Result<PathEnd> follow_path(Node& node, uint64_t leaf) {
    const Branch branch = branch_to(leaf);
    PathEnd end{{node.content(), branch.position}, branch.depth};
    while (true) {
        end.page = TRY(TreeEditor(node).get(end.slot));
        end.is_shared =
            end.page && TRY(shares_of(node.transaction(), Resource::pointer_block, end.page)) > 0;
        if (!end.page || end.is_shared || end.depth == 0) return end;
        end.depth--;
        end.slot = {end.page,
                    (leaf - branch.first_leaf) / leaves_under(end.depth) % pointers_per_page};
    }
}

// These copy what the draft still lacks, and return false if the transaction is full.
Result<bool> copy_pointers(Node& node, VolumeOffset page, VolumeOffset draft, uint64_t count,
                           uint32_t most) {
    TreeEditor tree(node);
    for (uint64_t position = 0; position < count; position++) {
        const VolumeOffset child = TRY(tree.get({page, position}));
        if (!child || TRY(tree.get({draft, position}))) continue;
        if (!node.transaction().has_room()) return false;
        TRY(add_share(node.transaction(), Resource::pointer_block, child, most));
        TRY(tree.put({draft, position}, child));
    }
    return true;
}

Result<bool> copy_mappings(Node& node, VolumeOffset leaf, VolumeOffset draft) {
    constexpr uint64_t first = first_draft_leaf * mappings_per_leaf;
    for (uint64_t index = first; index < first + mappings_per_leaf; index++) {
        const Mapping mapping = TRY(get_mapping(node, leaf, index));
        if (!mapping.block || TRY(get_mapping(node, draft, index)).block) continue;
        if (!node.transaction().has_room()) return false;
        for (const VolumeOffset layer : mapping.layers()) {
            if (layer)
                TRY(add_share(node.transaction(), Resource::file_block, layer, most_pointers));
        }
        TRY(set_mapping(node, draft, index, mapping));
    }
    return true;
}

enum class Unsharing { goes_on, done, must_drop_draft };

// `drafted` is the page that earlier steps have begun to copy.
Result<Unsharing> unshare_step(Node& node, uint64_t leaf, VolumeOffset& drafted) {
    const PathEnd end = TRY(follow_path(node, leaf));
    const bool has_draft = (node.descriptor.flags & Descriptor::has_drafts) != 0;
    if (has_draft && (!end.is_shared || end.page != drafted)) return Unsharing::must_drop_draft;
    if (!end.is_shared) return Unsharing::done;

    Transaction& transaction = node.transaction();
    TreeEditor tree(node);
    const RecordType type = end.depth == 0 ? mappings_type : pointers_type;
    const TreeEditor::Slot hook{node.content(), first_draft_branch + end.depth};
    VolumeOffset draft = TRY(tree.get(hook));
    if (!draft) {
        draft = TRY(allocate_one(transaction, Resource::pointer_block));
        transaction.create_page(draft, type);
    }
    TRY(transaction.load_page(draft, type));
    TRY(transaction.load_page(end.page, type));
    const bool is_whole = TRY(
        end.depth == 0 ? copy_mappings(node, end.page, draft)
                       : copy_pointers(node, end.page, draft, pointers_per_page, most_pointers));
    drafted = end.page;
    if (!is_whole) {
        RARE("a shared pointer block is copied in several steps");
        node.descriptor.flags |= Descriptor::has_drafts;
        TRY(tree.put(hook, draft));
        return Unsharing::goes_on;
    }
    node.descriptor.flags &= ~Descriptor::has_drafts;
    if (has_draft) TRY(tree.put(hook, {}));
    TRY(tree.put(end.slot, draft));
    TRY(node.release(Resource::pointer_block, end.page));
    return end.depth == 0 ? Unsharing::done : Unsharing::goes_on;
}

// The one block that is left of a mapping, once the smaller layer is copied into the other.
struct Fold {
    uint64_t index;
    VolumeOffset freed;
    GrainSet moved;
    Mapping after;
};

Fold plan_fold(uint64_t index, const Mapping& mapping) {
    const bool keeps_base = mapping.written.count() < mapping.from_base().count();
    return {index,
            keeps_base ? mapping.block : mapping.base,
            keeps_base ? mapping.written : mapping.from_base(),
            {keeps_base ? mapping.base : mapping.block, mapping.visible()}};
}

// Nothing reads the grains that this writes, until the mappings change.
Result<> copy_for_folds(const Disk& disk, std::span<const Fold> folds) {
    std::vector<Buffer> buffers;
    std::vector<DataWrite> writes;
    for (const Fold& fold : folds) {
        if (fold.moved.empty()) continue;
        const auto [low, high] = fold.moved.hull();
        const Buffer& buffer =
            buffers.emplace_back(Buffer::uninitialized((high - low) * grain_size));
        TRY(disk.read_data(fold.freed + low * grain_size, buffer));
        for (const auto& [first, end] : fold.moved.runs()) {
            writes.push_back(
                {fold.after.block + first * grain_size,
                 buffer.bytes((first - low) * grain_size, (end - first) * grain_size)});
        }
    }
    return disk.write({}, writes);
}

}  // namespace

Result<> share_tree(Mount& mount, const HeldLock& source, const HeldLock& copy) {
    const Descriptor original = TRY(read_descriptor(mount.disk, source.file));
    if ((original.flags & Descriptor::needs_trim) != 0)
        return fail(Code::locked, "a resize of it was interrupted; open it for writing first");
    if (!original.has(Descriptor::may_share) || source.mode != LockMode::exclusive)
        TRY(change_traits(mount, source, Descriptor::may_share, 0));
    for (bool is_whole = false; !is_whole;) {
        TRY(edit_file(mount, copy, [&](Node& node) -> Result<> {
            Descriptor& file = node.descriptor;
            if (file.form != Form::tree) node.reset_content(Form::tree);
            file.traits = Descriptor::may_share;
            file.size = original.size;
            file.blocks = original.blocks;
            file.bases = original.bases;
            is_whole = TRY(copy_pointers(node, mount.disk.after(source.file.address, 2),
                                         node.content(), data_branches, most_sharers));
            return {};
        }));
    }
    return {};
}

Result<> trade_contents(Mount& mount, const HeldLock& one, const HeldLock& other) {
    return run_transaction(mount, [&](Transaction& transaction) -> Result<> {
        std::array nodes{TRY(Node::adopt(transaction, one)), TRY(Node::adopt(transaction, other))};
        for (const uint64_t index : {0, 1}) {
            std::array<Record*, 2> records{};
            for (size_t side = 0; side < nodes.size(); side++) {
                Node& node = nodes.at(side);
                records.at(side) = TRY(node.modify(
                    mount.disk.after(node.content(), index),
                    node.descriptor.form == Form::inline_data ? inline_type : pointers_type));
            }
            std::swap(*records[0], *records[1]);
        }
        const auto data_fields = [](Descriptor& file) {
            return std::tie(file.size, file.form, file.blocks, file.bases, file.traits);
        };
        auto first = data_fields(nodes[0].descriptor);
        auto second = data_fields(nodes[1].descriptor);
        first.swap(second);
        // What a file's tidying has left to do goes with its tree.
        const uint32_t different =
            (nodes[0].descriptor.flags ^ nodes[1].descriptor.flags) & ~Descriptor::unlinked;
        for (Node& node : nodes) {
            node.descriptor.flags ^= different;
            if (node.descriptor.form != Form::tree) node.descriptor.provision = Provision::thin;
            node.descriptor.releases++;
            node.touch();
            node.save();
        }
        return {};
    });
}

Result<std::optional<LeafSharing>> inspect_leaf(Mount& mount, const HeldLock& held, uint64_t leaf) {
    std::optional<LeafSharing> found;
    TRY(edit_file(mount, held, [&](Node& node) -> Result<> {
        found.reset();
        const PathEnd end = TRY(follow_path(node, leaf));
        if (end.is_shared) return {};
        LeafSharing& sharing = found.emplace();
        if (!end.page) return {};
        sharing.mappings = TRY(read_mappings(
            node.layout(), TRY(mount.disk.read(end.page, mappings_type, records_per_page))));
        const auto is_shared = [&](VolumeOffset layer) -> Result<bool> {
            return layer && TRY(shares_of(node.transaction(), Resource::file_block, layer)) > 0;
        };
        for (uint32_t position = 0; position < mappings_per_leaf; position++) {
            sharing.blocks[position] = TRY(is_shared(sharing.mappings.at(position).block));
            sharing.bases[position] = TRY(is_shared(sharing.mappings.at(position).base));
        }
        return {};
    }));
    return found;
}

Result<> unshare_path(Mount& mount, const HeldLock& held, uint64_t leaf) {
    VolumeOffset drafted;
    for (Unsharing state = Unsharing::goes_on; state != Unsharing::done;) {
        VolumeOffset next;
        const auto stepped = edit_file(mount, held, [&](Node& node) -> Result<> {
            state = Unsharing::done;
            next = drafted;
            if (node.descriptor.has(Descriptor::may_share))
                state = TRY(unshare_step(node, leaf, next));
            return {};
        });
        if (!stepped || state == Unsharing::must_drop_draft) {
            if (drafted || stepped) TRY(drop_drafts(mount, held));
            if (!stepped) return Failure(stepped.error());
        }
        drafted = next;
    }
    return {};
}

Result<bool> find_foldable(Mount& mount, FileId file, uint64_t& leaf, uint64_t most) {
    ShareGlimpses shares(mount.disk, mount.layout());
    const auto is_own = [&](VolumeOffset layer) -> Result<bool> {
        return layer && !TRY(shares.is_shared(Resource::file_block, layer));
    };
    for (; leaf < data_leaves && most > 0; most--) {
        const LeafContent content = TRY(read_leaf(mount.disk, mount.layout(), file.address, leaf));

        const bool is_shared =
            content.page && TRY(shares.is_shared(Resource::pointer_block, content.page));
        for (const Mapping& mapping : content.mappings) {
            if (!is_shared && TRY(is_own(mapping.base)) && TRY(is_own(mapping.block))) return true;
        }
        leaf = content.absent_until.value_or(leaf + 1);
    }
    return false;
}

Result<uint64_t> fold_leaf(Mount& mount, const HeldLock& held, uint64_t leaf, uint64_t budget) {
    const auto sharing = TRY(inspect_leaf(mount, held, leaf));
    std::vector<Fold> folds;
    uint64_t bytes = 0;
    for (uint32_t position = 0; sharing && position < mappings_per_leaf && bytes < budget;
         position++) {
        const Mapping& mapping = sharing->mappings.at(position);
        if (!mapping.base || sharing->blocks[position] || sharing->bases[position]) continue;
        const GrainSet& moved =
            folds.emplace_back(plan_fold(leaf * mappings_per_leaf + position, mapping)).moved;
        if (!moved.empty()) bytes += (moved.hull().second - moved.hull().first) * grain_size;
    }
    if (folds.empty()) return 0;
    RARE("a base that is no longer shared is folded");
    TRY(copy_for_folds(mount.disk, folds));
    TRY(in_steps(mount, held, 0, folds.size(), [&](Node& node, uint64_t& next) -> Result<> {
        const VolumeOffset page = TRY(TreeEditor(node).find(leaf));
        for (; next < folds.size() && node.transaction().has_room(); next++) {
            TRY(set_mapping(node, page, folds[next].index, folds[next].after));
            TRY(node.release(Resource::file_block, folds[next].freed));
        }
        return {};
    }));
    return folds.size();
}

}  // namespace vmfs
