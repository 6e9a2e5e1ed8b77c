// SPDX-License-Identifier: GPL-2.0-or-later

#include "volume/names.h"
#include "volume/scan.h"

namespace vmfs {
namespace {

Result<> erase_entry(Mount& mount, FileId directory, const std::string& name) {
    return run_transaction(mount, [&](Transaction& transaction) -> Result<> {
        return TRY(Directory::guard(transaction, directory)).erase(name);
    });
}

Result<> move_to_lost_and_found(Mount& mount, FileId file, FileKind kind) {
    const VolumePath folder = VolumePath().child("lost+found");
    TRY(make_directories(mount, folder, {.mode = 0700}));
    const FileId parent = TRY(look_up(mount, folder)).file;
    const std::string name = fmt::format("{}-{:x}", file.address.value, file.serial);
    return run_until_done(mount, [&](Transaction& transaction) -> Result<bool> {
        Directory directory = TRY(Directory::guard(transaction, parent));
        if (!TRY(directory.make_room(name))) return false;
        TRY(directory.insert({name, file, kind}));
        if (kind != FileKind::directory) return true;
        Node node = TRY(Node::guard(transaction, file));
        node.descriptor.parent = parent.address;
        node.save();
        return true;
    });
}

}  // namespace

Result<> Scan::scan_file(VolumeOffset address, std::span<const Record> records) {
    FileFacts facts{
        disk_.verify(records[1], Descriptor::type, disk_.after(address, 1)).and_then([&] {
            return decode<Descriptor>(records[1]);
        }),
        crc32c(ConstBytes(records[1].bytes).subspan(8),
               crc32c(ConstBytes(records[0].bytes).subspan(8)))};
    Finding lock = lock_finding(records[0], address);
    facts.is_held_here =
        lock.problem.empty() && decode<DiskLock>(records[0])->is_owned_by(mount_.tenure());
    if (facts.descriptor && facts.descriptor->kind == FileKind::free) {
        if (!lock.problem.empty()) report_.problems.push_back(std::move(lock));
        return {};
    }
    own(facts, Resource::descriptor, address);
    if (facts.descriptor) {
        TRY(scan_content(address, facts, records.subspan(2)));
        (facts.descriptor->kind == FileKind::directory ? report_.directories : report_.files)++;
    } else {
        damaged(facts, facts.descriptor.error().message);
    }
    if (!lock.problem.empty()) facts.findings.push_back(std::move(lock));
    files_.emplace(address, std::move(facts));
    return {};
}

Result<> Scan::scan_descriptors(const SystemFile& file, uint64_t cluster) {
    ClusterFacts& facts = facts_of(file).clusters[cluster];
    uint32_t count = facts.stored ? facts.stored->initialized : file.resources_in(cluster);
    // A cluster record whose last write was lost must not hide files.
    for (; count < file.resources_in(cluster); count++) {
        const VolumeOffset next =
            disk_.after(file.address_of(cluster * file.per_cluster + count), 1);
        const Record record = TRY(read(next, 1)).front();
        const auto found = disk_.verify(record, Descriptor::type, next).and_then([&] {
            return decode<Descriptor>(record);
        });
        if (!found || found->edits == 0) break;
    }
    if (count == 0) return {};
    const auto records = TRY(
        read(file.address_of(cluster * file.per_cluster), size_t{count} * records_per_descriptor));
    const auto address_of = [&](uint32_t index) {
        return file.address_of(cluster * file.per_cluster + index);
    };

    // Without its cluster's record, the descriptors themselves show how many were written.
    facts.initialized = count;
    while (!facts.stored && facts.initialized > 0 &&
           !disk_.verify(records[size_t{facts.initialized - 1} * records_per_descriptor + 1],
                         Descriptor::type, disk_.after(address_of(facts.initialized - 1), 1))) {
        facts.initialized--;
    }
    for (uint32_t index = 0; index < facts.initialized; index++) {
        TRY(scan_file(address_of(index),
                      std::span(records).subspan(size_t{index} * records_per_descriptor,
                                                 records_per_descriptor)));
    }
    return {};
}

void Scan::scan_entries(VolumeOffset directory, std::vector<VolumeOffset>& queue) {
    FileFacts& parent = files_.at(directory);
    const FileId parent_id{directory, parent.descriptor->serial};
    for (const DirectoryEntry& entry : parent.entries) {
        const auto found = files_.find(entry.file.address);
        FileFacts* child = found == files_.end() ? nullptr : &found->second;
        const bool is_other = child != nullptr && child->descriptor &&
                              (child->descriptor->serial != entry.file.serial ||
                               child->descriptor->kind != entry.kind);
        if (child == nullptr || is_other || !child->path.empty()) {
            parent.findings.push_back(
                {fmt::format("its entry '{}' leads to {}", entry.name,
                             child == nullptr || is_other ? "no file" : "a file with another name"),
                 "remove the entry", Stage::names, [parent_id, name = entry.name](Mount& mount) {
                     return erase_entry(mount, parent_id, name);
                 }});
            continue;
        }
        child->path = (parent.path == "/" ? "/" : parent.path + "/") + entry.name;
        if (!child->descriptor) continue;
        Descriptor right = *child->descriptor;
        right.flags &= ~Descriptor::unlinked;
        if (entry.kind == FileKind::directory) {
            right.parent = directory;
            queue.push_back(entry.file.address);
        }
        if (encode(right) == encode(*child->descriptor)) continue;
        child->findings.push_back({"its descriptor disagrees with its directory",
                                   "correct the descriptor", Stage::records,
                                   rewrite(disk_.after(entry.file.address, 1), encode(right)),
                                   parent.witness});
    }
}

void Scan::judge_nameless(VolumeOffset address, FileFacts& facts) {
    facts.path = fmt::format("the file at byte {}", address.value);
    const bool is_unlinked =
        facts.descriptor && (facts.descriptor->flags & Descriptor::unlinked) != 0;
    const bool is_tended = std::ranges::any_of(ledgers_, [&](const auto& ledger) {
        const bool is_ours = mount_.tenure() && ledger.first == mount_.tenure().slot;
        return is_ours ? mount_.ledger().is_pinned(address) : ledger.second.contains(address);
    });
    if (facts.is_listed || (is_unlinked && (is_tended || facts.is_held_here))) return;
    if (is_unlinked || !facts.descriptor) {
        facts.findings = {{is_unlinked ? "it was never finished, or is half deleted"
                                       : "it has no name, and its descriptor is damaged",
                           "delete it", Stage::records,
                           rewrite(disk_.after(address, 1), encode(Descriptor{}))}};
        return;
    }
    facts.findings.push_back(
        {"it has no name", "link it into /lost+found", Stage::names,
         [file = FileId{address, facts.descriptor->serial}, kind = facts.descriptor->kind](
             Mount& mount) { return move_to_lost_and_found(mount, file, kind); }});
}

void Scan::scan_names() {
    const VolumeOffset root = layout_.superblock.root;
    std::vector<VolumeOffset> queue;
    FileFacts& top =
        files_.try_emplace(root, FileFacts{fail(Code::corrupt, "it is missing")}).first->second;
    top.path = "/";
    if (top.descriptor && top.descriptor->kind == FileKind::directory && !top.is_unreadable) {
        queue.push_back(root);
    } else {
        Descriptor empty = new_descriptor(disk_.runtime(), FileKind::directory, {.mode = 0755});
        empty.parent = root;
        const std::array records{disk_.sealed(encode(empty), disk_.after(root, 1)),
                                 disk_.sealed(Record(pointers_type), disk_.after(root, 2)),
                                 disk_.sealed(Record(pointers_type), disk_.after(root, 3))};
        top.findings = {{"the root directory is damaged",
                         "make an empty one; its files go to /lost+found", Stage::records,
                         [records](Mount& mount) { return mount.disk.write(records); }}};
    }
    while (!queue.empty()) {
        const VolumeOffset directory = queue.back();
        queue.pop_back();
        scan_entries(directory, queue);
    }
    // What a lost directory lists comes back with it.
    for (const auto& [address, facts] : files_) {
        for (const DirectoryEntry& entry : facts.entries) {
            const auto child = files_.find(entry.file.address);
            if (facts.path.empty() && child != files_.end() && child->first != address)
                child->second.is_listed = true;
        }
    }
    for (auto& [address, facts] : files_) {
        if (facts.path.empty()) judge_nameless(address, facts);
        has_unreadable_file_ = has_unreadable_file_ || facts.is_unreadable;
        for (Finding& finding : facts.findings) {
            finding.problem = fmt::format("{}: {}", facts.path, finding.problem);
            finding.witness = finding.witness << 32 ^ facts.witness;
            report_.problems.push_back(std::move(finding));
        }
    }
}

}  // namespace vmfs
