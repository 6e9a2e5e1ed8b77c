// SPDX-License-Identifier: GPL-2.0-or-later
// One pass over all of a volume's metadata, without locks.
#pragma once

#include <map>
#include <set>

#include "volume/check.h"
#include "volume/directory.h"

namespace vmfs {

Result<CheckReport> scan_volume(Mount& mount);

// scan.cpp has its volume-wide steps, scan_trees.cpp those for what a file owns, and
// scan_files.cpp those for descriptors and names.
class Scan {
public:
    Scan(Mount& mount, const Layout& layout)
        : mount_(mount), disk_(mount.disk.under(journaled_)), layout_(layout) {}
    Result<CheckReport> run();

private:
    using Stage = Finding::Stage;
    using Mend = std::function<Result<>(Mount&)>;

    struct ClusterFacts {
        Result<Cluster> stored;
        uint64_t witness = 0;
        uint32_t initialized = 0;
        std::string count_problem = {};  // with a record of share counts
    };
    struct SystemFileFacts {
        std::vector<ClusterFacts> clusters;
        std::vector<bool> owned;
        std::vector<bool> sharable;  // its first owner may share it
        // By resource, where they are not 0.
        std::map<uint64_t, uint32_t> stored_shares;
        std::map<uint64_t, uint32_t> found_shares;
    };
    // What lies under a page.
    struct Tally {
        uint64_t blocks = 0;
        uint64_t bases = 0;
        uint32_t depth = 0;
        std::string damage = {};
    };
    enum class Tenancy { first, shared, wrong };
    struct FileFacts {
        Result<Descriptor> descriptor;
        uint64_t witness = 0;
        std::vector<Finding> findings = {};  // told once the file's path is known
        bool is_unreadable = false;          // some of what it owns is unknown
        uint64_t buckets = 0;
        std::vector<DirectoryEntry> entries = {};
        std::string path = {};  // empty until a name is found
        bool is_listed = false;
        bool is_held_here = false;  // by the member that is checking
    };

    // As they would be after every journal's replay.
    Result<std::vector<Record>> read(VolumeOffset first, size_t count);
    void report(std::string problem, uint64_t witness, std::string remedy = {},
                Stage stage = Stage::records, Mend mend = {});
    [[nodiscard]] Mend rewrite(VolumeOffset address, const Record& record) const;
    [[nodiscard]] Finding lock_finding(const Record& image, VolumeOffset address) const;

    Result<> scan_members();
    Result<> scan_headers();
    Result<> scan_clusters(const SystemFile& file);
    Result<> scan_counts(const SystemFile& file, uint64_t cluster, ClusterFacts& facts);
    void compare_cluster(const SystemFile& file, uint64_t index);
    SystemFileFacts& facts_of(const SystemFile& file) {
        return system_files_[&file - layout_.files.data()];
    }

    Result<> scan_descriptors(const SystemFile& file, uint64_t cluster);
    Result<> scan_file(VolumeOffset address, std::span<const Record> records);
    Result<> scan_content(VolumeOffset address, FileFacts& facts, std::span<const Record> content);
    Result<> scan_notes(VolumeOffset address, FileFacts& facts);
    Result<Tally> scan_branch(FileFacts& facts, VolumeOffset page, uint32_t depth,
                              uint64_t first_leaf);
    Result<Tally> scan_page(FileFacts& facts, VolumeOffset page, uint32_t depth,
                            uint64_t first_leaf);
    Tally scan_mappings(FileFacts& facts, std::span<const Record> records, uint64_t leaf);
    void scan_bucket(FileFacts& facts, VolumeOffset page, std::span<const Record> records,
                     uint64_t leaf);
    Tenancy own(FileFacts& facts, Resource kind, VolumeOffset address, bool may_share = false);
    static void damaged(FileFacts& facts, const std::string& problem);
    void scan_names();
    void scan_entries(VolumeOffset directory, std::vector<VolumeOffset>& queue);
    void judge_nameless(VolumeOffset address, FileFacts& facts);

    Mount& mount_;
    Overlay journaled_;
    const Disk disk_;
    const Layout& layout_;
    CheckReport report_;

    std::map<uint32_t, std::set<VolumeOffset>> ledgers_;  // of the slots that are taken
    std::vector<SystemFileFacts> system_files_;
    std::map<VolumeOffset, Tally> sharable_pages_;
    std::map<VolumeOffset, FileFacts> files_;
    bool has_unreadable_file_ = false;
};

}  // namespace vmfs
