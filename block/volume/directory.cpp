// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/directory.h"

#include <bit>

#include "base/safety.h"
#include "volume/path.h"

namespace vmfs {
namespace {

constexpr size_t entry_header_size = 18;

bool fits(const std::vector<DirectoryEntry>& entries, std::string_view name) {
    size_t used = entry_header_size + name.size();
    for (const DirectoryEntry& entry : entries) used += entry_header_size + entry.name.size();
    return used <= Record::payload_size;
}

// FNV-1a from the directory's serial, with the high half folded into the low.
uint64_t hash_name(uint64_t serial, std::string_view name) {
    uint64_t hash = serial;
    for (const uint8_t byte : bytes_of(name)) hash = (hash ^ byte) * 0x100000001b3;
    hash = (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
    return hash >> 32;
}

}  // namespace

Result<std::vector<DirectoryEntry>> read_entries(const Layout& layout, const Record& record) {
    std::vector<DirectoryEntry> entries;
    ConstBytes rest = record.payload();
    while (rest.size() > entry_header_size && load_le<uint64_t>(rest, 0) != 0) {
        const size_t length = std::min<size_t>(rest[17], rest.size() - entry_header_size);
        const DirectoryEntry entry{std::string(text_of(rest.subspan(entry_header_size, length))),
                                   {{load_le<uint64_t>(rest, 0)}, load_le<uint64_t>(rest, 8)},
                                   static_cast<FileKind>(rest[16])};
        TRY(layout.seat_of(Resource::descriptor, entry.file.address));
        if (length != rest[17] || !check_name(entry.name) ||
            (entry.kind != FileKind::file && entry.kind != FileKind::directory)) {
            return fail(Code::corrupt,
                        "the directory record at byte {} is damaged: an entry is not valid",
                        record.address().value);
        }
        entries.push_back(entry);
        rest = rest.subspan(entry_header_size + length);
    }
    return entries;
}

uint32_t bucket_for(const Descriptor& directory, std::string_view name) {
    const uint32_t span = std::bit_ceil(directory.buckets);
    const uint32_t bucket = hash_name(directory.serial, name) % span;
    return bucket < directory.buckets ? bucket : bucket - span / 2;
}

Result<Directory> Directory::guard(Transaction& transaction, FileId id) {
    const Node node = TRY(Node::guard(transaction, id));
    if (node.descriptor.kind != FileKind::directory)
        return fail(Code::not_directory, "it is not a directory");
    if ((node.descriptor.flags & Descriptor::unlinked) != 0)
        return fail(Code::not_found, "its directory has been deleted");
    return Directory(node);
}

Result<std::vector<Directory::BucketRecord>> Directory::load_bucket(uint32_t bucket) {
    const VolumeOffset page = TRY(TreeEditor(node).find(first_bucket_leaf + bucket));
    if (!page)
        return fail(Code::corrupt, "the directory at byte {} lacks a bucket", node.address().value);
    TRY(node.transaction().load_page(page, bucket_type));
    std::vector<BucketRecord> records;
    for (uint32_t index = 0; index < records_per_page; index++) {
        const VolumeOffset address = node.disk().after(page, index);
        records.push_back({address, TRY(read_entries(node.layout(), *TRY(node.transaction().read(
                                                                        address, bucket_type))))});
    }
    return records;
}

Result<std::vector<Directory::BucketRecord>> Directory::bucket_of(std::string_view name) {
    if (node.descriptor.buckets == 0) return std::vector<BucketRecord>();
    return load_bucket(bucket_for(node.descriptor, name));
}

Result<> Directory::store(const BucketRecord& record) {
    Bytes rest = TRY(node.modify(record.address, bucket_type))->payload();
    std::ranges::fill(rest, 0);
    for (const DirectoryEntry& entry : record.entries) {
        store_le<uint64_t>(rest, 0, entry.file.address.value);
        store_le<uint64_t>(rest, 8, entry.file.serial);
        rest[16] = static_cast<uint8_t>(entry.kind);
        rest[17] = static_cast<uint8_t>(entry.name.size());
        std::ranges::copy(entry.name, rest.begin() + entry_header_size);
        rest = rest.subspan(entry_header_size + entry.name.size());
    }
    return {};
}

Result<std::optional<DirectoryEntry>> Directory::find(std::string_view name) {
    for (const BucketRecord& record : TRY(bucket_of(name))) {
        const auto found = std::ranges::find(record.entries, name, &DirectoryEntry::name);
        if (found != record.entries.end()) return *found;
    }
    return std::nullopt;
}

Result<std::vector<DirectoryEntry>> Directory::list() {
    std::vector<DirectoryEntry> all;
    for (uint32_t bucket = 0; bucket < node.descriptor.buckets; bucket++) {
        for (const BucketRecord& record : TRY(load_bucket(bucket))) {
            all.insert(all.end(), record.entries.begin(), record.entries.end());
        }
    }
    std::ranges::sort(all, {}, &DirectoryEntry::name);
    return all;
}

// Splits the next bucket in turn. Its entries keep their record, so they always fit.
Result<> Directory::add_bucket() {
    const uint32_t added = node.descriptor.buckets;
    if (added == single_indirect_leaves) return fail(Code::no_space, "the directory is full");
    const auto supply = [&] { return allocate_one(node.transaction(), Resource::pointer_block); };
    const VolumeOffset page =
        TRY(TreeEditor(node).ensure(first_bucket_leaf + added, bucket_type, supply));
    node.descriptor.buckets++;
    node.save();
    if (added == 0) return {};

    RARE("a directory bucket is split");
    uint32_t index = 0;
    for (BucketRecord& record : TRY(load_bucket(added - std::bit_floor(added)))) {
        BucketRecord moved{node.disk().after(page, index++)};
        const auto moves = [&](const DirectoryEntry& entry) {
            return bucket_for(node.descriptor, entry.name) == added;
        };
        std::ranges::copy_if(record.entries, std::back_inserter(moved.entries), moves);
        if (std::erase_if(record.entries, moves) == 0) continue;
        TRY(store(record));
        TRY(store(moved));
    }
    return {};
}

Result<bool> Directory::make_room(std::string_view name) {
    for (const BucketRecord& record : TRY(bucket_of(name))) {
        if (fits(record.entries, name)) return true;
    }
    TRY(add_bucket());
    return false;
}

Result<> Directory::insert(const DirectoryEntry& entry) {
    auto records = TRY(bucket_of(entry.name));
    const auto record = std::ranges::find_if(
        records, [&](const auto& one) { return fits(one.entries, entry.name); });
    INVARIANT(record != records.end());
    record->entries.push_back(entry);
    TRY(store(*record));
    node.descriptor.size++;
    node.touch();
    node.save();
    return {};
}

Result<> Directory::erase(std::string_view name) {
    for (BucketRecord& record : TRY(bucket_of(name))) {
        if (std::erase_if(record.entries, [&](const auto& entry) { return entry.name == name; }) ==
            0)
            continue;
        TRY(store(record));
        node.descriptor.size -= std::min<uint64_t>(node.descriptor.size, 1);
        node.touch();
        node.save();
    }
    return {};
}

}  // namespace vmfs
