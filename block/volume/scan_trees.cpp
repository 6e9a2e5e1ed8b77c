// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/notes.h"
#include "volume/scan.h"

namespace vmfs {

void Scan::damaged(FileFacts& facts, const std::string& problem) {
    facts.findings.push_back({problem});
    facts.is_unreadable = true;
}

Scan::Tenancy Scan::own(FileFacts& facts, Resource kind, VolumeOffset address, bool may_share) {
    const auto seat = layout_.seat_of(kind, address);
    if (!seat) {
        damaged(facts, seat.error().message);
        return Tenancy::wrong;
    }
    SystemFileFacts& all = facts_of(*seat->file);
    if (!all.owned[seat->resource]) {
        all.owned[seat->resource] = true;
        all.sharable[seat->resource] = may_share;
        return Tenancy::first;
    }
    if (may_share && all.sharable[seat->resource]) {
        all.found_shares[seat->resource]++;
        return Tenancy::shared;
    }
    facts.findings.push_back(
        {.problem = fmt::format("its {} at byte {} is used twice", name_of(kind), address.value),
         .witness = all.clusters[seat->cluster()].witness});
    return Tenancy::wrong;
}

Scan::Tally Scan::scan_mappings(FileFacts& facts, std::span<const Record> records, uint64_t leaf) {
    const Descriptor& descriptor = *facts.descriptor;
    const auto mappings = read_mappings(layout_, records);
    if (!mappings) return {.damage = mappings.error().message};
    Tally tally;
    uint64_t offset = leaf * leaf_span;
    for (const Mapping& mapping : *mappings) {
        for (const VolumeOffset layer : mapping.layers()) {
            if (layer)
                own(facts, Resource::file_block, layer, descriptor.has(Descriptor::may_share));
        }
        tally.blocks += mapping.layer_count();
        tally.bases += mapping.base ? 1 : 0;
        if (leaf < data_leaves && offset >= descriptor.size && descriptor.flags == 0 &&
            !mapping.visible().empty()) {
            facts.findings.push_back({fmt::format(
                "it has data past its end, at byte {} of the volume", mapping.block.value)});
        }
        offset += block_size;
    }
    return tally;
}

void Scan::scan_bucket(FileFacts& facts, VolumeOffset page, std::span<const Record> records,
                       uint64_t leaf) {
    for (size_t index = 0; index < records.size(); index++) {
        const VolumeOffset address = disk_.after(page, index);
        const auto entries = disk_.verify(records[index], bucket_type, address).and_then([&] {
            return read_entries(layout_, records[index]);
        });
        if (!entries) {
            facts.findings.push_back({entries.error().message,
                                      "empty that record; its files go to /lost+found",
                                      Stage::records, rewrite(address, Record(bucket_type))});
            continue;
        }
        for (const DirectoryEntry& entry : *entries) {
            if (facts.descriptor->buckets == 0 ||
                first_bucket_leaf + bucket_for(*facts.descriptor, entry.name) != leaf) {
                facts.findings.push_back(
                    {fmt::format("its entry '{}' is in the wrong bucket", entry.name)});
            }
            facts.entries.push_back(entry);
        }
    }
    facts.buckets++;
}

Result<Scan::Tally> Scan::scan_page(FileFacts& facts, VolumeOffset page, uint32_t depth,
                                    uint64_t first_leaf) {
    const auto records = TRY(read(page, records_per_page));
    Tally tally;
    if (depth == 0 && facts.descriptor->kind == FileKind::directory) {
        scan_bucket(facts, page, records, first_leaf);
        return tally;
    }
    for (size_t index = 0; index < records.size(); index++) {
        const auto sound = disk_.verify(records[index], depth == 0 ? mappings_type : pointers_type,
                                        disk_.after(page, index));
        if (!sound) return Tally{.damage = sound.error().message};
    }
    if (depth == 0) return scan_mappings(facts, records, first_leaf);
    for (uint64_t position = 0; position < pointers_per_page; position++) {
        const Tally below =
            TRY(scan_branch(facts, read_pointer(records[position / pointers_per_record], position),
                            depth - 1, first_leaf + position * leaves_under(depth - 1)));
        tally.blocks += below.blocks;
        tally.bases += below.bases;
        if (tally.damage.empty()) tally.damage = below.damage;
    }
    return tally;
}

// A shared page is read once: what is under it is counted for the page, and not for each file.
Result<Scan::Tally> Scan::scan_branch(FileFacts& facts, VolumeOffset page, uint32_t depth,
                                      uint64_t first_leaf) {
    if (!page) return Tally();
    const bool may_share = facts.descriptor->has(Descriptor::may_share);
    const Tenancy tenancy = own(facts, Resource::pointer_block, page, may_share);
    if (tenancy == Tenancy::wrong) return Tally();
    if (tenancy == Tenancy::shared) {
        const auto known = sharable_pages_.find(page);
        if (known != sharable_pages_.end() && known->second.depth == depth) return known->second;
        return Tally{.damage = fmt::format("its pointer block at byte {} is in use as two things",
                                           page.value)};
    }
    Tally tally = TRY(scan_page(facts, page, depth, first_leaf));
    tally.depth = depth;
    if (may_share) sharable_pages_.emplace(page, tally);
    return tally;
}

Result<> Scan::scan_notes(VolumeOffset address, FileFacts& facts) {
    const VolumeOffset page = facts.descriptor->notes;
    if (!page || own(facts, Resource::pointer_block, page) != Tenancy::first) return {};
    const auto notes = disk_.read(page, notes_type, records_per_page).and_then(decode_notes);
    if (!failed_with(notes, Code::corrupt)) return notes.map([](const auto&) {});
    // Without its notes, a mapping would read as zeros.
    if (facts.descriptor->has(Descriptor::maps_device)) {
        facts.findings.push_back(
            {notes.error().message + "; delete the mapping, and make it again"});
        return {};
    }
    Descriptor right = *facts.descriptor;
    right.notes = {};
    facts.findings.push_back({notes.error().message,
                              "drop them: its bitmaps, and any flash cache's vault", Stage::records,
                              rewrite(disk_.after(address, 1), encode(right))});
    return {};
}

Result<> Scan::scan_content(VolumeOffset address, FileFacts& facts,
                            std::span<const Record> content) {
    const Descriptor& descriptor = *facts.descriptor;
    for (const Window& window : descriptor.spare_blocks) {
        for (const VolumeOffset block : window.addresses(block_size))
            own(facts, Resource::file_block, block);
    }
    for (const Window& window : descriptor.spare_pages) {
        for (const VolumeOffset page : window.addresses(layout_.size_of(Resource::pointer_block)))
            own(facts, Resource::pointer_block, page);
    }
    TRY(scan_notes(address, facts));
    for (size_t index = 0; index < content.size(); index++) {
        const auto sound = disk_.verify(
            content[index], descriptor.form == Form::inline_data ? inline_type : pointers_type,
            disk_.after(address, 2 + index));
        if (sound) continue;
        damaged(facts, sound.error().message);
        return {};
    }
    for (uint64_t index = 0;
         descriptor.form == Form::sub_blocks && index * sub_block_size < descriptor.size; index++) {
        own(facts, Resource::sub_block, read_pointer(content[0], index));
    }
    Descriptor right = descriptor;
    right.blocks = right.bases = 0;
    for (uint32_t position = 0; descriptor.form == Form::tree && position < branch_count;
         position++) {
        const Branch branch = branch_at(position);
        const Tally tally =
            TRY(scan_branch(facts, read_pointer(content[position / pointers_per_record], position),
                            branch.depth, branch.first_leaf));
        if (!tally.damage.empty()) damaged(facts, tally.damage);
        right.blocks += position < data_branches ? tally.blocks : 0;
        right.bases += position < data_branches ? tally.bases : 0;
    }
    if (facts.is_unreadable || !facts.findings.empty() ||
        (descriptor.flags & Descriptor::unlinked) != 0)
        return {};

    if (descriptor.kind == FileKind::directory) {
        right.size = facts.entries.size();
        if (facts.buckets != descriptor.buckets) damaged(facts, "it has lost a bucket");
    }
    if (encode(right) != encode(descriptor)) {
        facts.findings.push_back({"its count of blocks or entries is wrong", "correct the count",
                                  Stage::records, rewrite(disk_.after(address, 1), encode(right))});
    }
    return {};
}

}  // namespace vmfs
