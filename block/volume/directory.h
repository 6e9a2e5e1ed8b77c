// SPDX-License-Identifier: GPL-2.0-or-later
// A directory is a linear hash table whose buckets are leaves of its tree. A look-up
// reads the same few records however many entries there are.
#pragma once

#include "volume/node.h"
#include "volume/pointer_tree.h"

namespace vmfs {

inline constexpr RecordType bucket_type{"DIRS", "directory record"};
// Buckets skip the direct leaves, so that all of them lie at one depth.
inline constexpr uint64_t first_bucket_leaf = direct_leaves;

struct DirectoryEntry {
    std::string name;
    FileId file;
    FileKind kind = FileKind::file;
};

Result<std::vector<DirectoryEntry>> read_entries(const Layout& layout, const Record& record);
uint32_t bucket_for(const Descriptor& directory, std::string_view name);

class Directory {
public:
    // Code::not_directory for a file, and Code::not_found if it is being deleted.
    static Result<Directory> guard(Transaction& transaction, FileId id);
    explicit Directory(const Node& directory) : node(directory) {}

    Result<std::optional<DirectoryEntry>> find(std::string_view name);
    Result<std::vector<DirectoryEntry>> list();

    // Comes before any other change in the transaction. False means that it has grown
    // the table by a step instead: commit, and ask again.
    Result<bool> make_room(std::string_view name);
    Result<> insert(const DirectoryEntry& entry);
    Result<> erase(std::string_view name);

    Node node;

private:
    struct BucketRecord {
        VolumeOffset address;
        std::vector<DirectoryEntry> entries;
    };

    Result<std::vector<BucketRecord>> load_bucket(uint32_t bucket);
    Result<std::vector<BucketRecord>> bucket_of(std::string_view name);
    Result<> store(const BucketRecord& record);
    Result<> add_bucket();
};

}  // namespace vmfs
