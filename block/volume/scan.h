// SPDX-License-Identifier: GPL-2.0-or-later
// One pass over all of a volume's metadata, without locks.
#pragma once

#include <map>
#include <set>

#include "volume/check.h"
#include "volume/directory.h"

namespace vmfs {

Result<CheckReport> scan_volume(Mount& mount);

// scan.cpp has its volume-wide steps, and scan_files.cpp those for files and names.
class Scan {
public:
    explicit Scan(Mount& mount) : mount_(mount), disk_(mount.disk), layout_(mount.layout) {}
    Result<CheckReport> run();

private:
    using Stage = Finding::Stage;
    using Mend = std::function<Result<>(Mount&)>;

    struct ClusterFacts {
        Result<Cluster> stored;
        uint64_t witness = 0;
        uint32_t initialized = 0;
    };
    struct FileFacts {
        Result<Descriptor> descriptor;
        uint64_t witness = 0;
        std::vector<Finding> findings = {};  // told once the file's path is known
        bool is_unreadable = false;          // some of what it owns is unknown
        uint64_t blocks = 0;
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
    void compare_clusters(const SystemFile& file);

    Result<> scan_descriptors(uint64_t cluster);
    Result<> scan_file(VolumeOffset address, std::span<const Record> records);
    Result<> scan_content(VolumeOffset address, FileFacts& facts, std::span<const Record> content);
    Result<> scan_branch(FileFacts& facts, VolumeOffset page, uint32_t depth, uint64_t first_leaf);
    void scan_mappings(FileFacts& facts, std::span<const Record> records, uint64_t leaf);
    void scan_bucket(FileFacts& facts, VolumeOffset page, std::span<const Record> records,
                     uint64_t leaf);
    bool own(FileFacts& facts, Resource kind, VolumeOffset address);
    static void damaged(FileFacts& facts, const std::string& problem);
    void scan_names();
    void scan_entries(VolumeOffset directory, std::vector<VolumeOffset>& queue);
    void judge_nameless(VolumeOffset address, FileFacts& facts);

    Mount& mount_;
    const Disk& disk_;
    const Layout& layout_;
    CheckReport report_;

    std::map<VolumeOffset, Record> journaled_;
    std::map<uint32_t, std::set<VolumeOffset>> ledgers_;  // of the slots that are taken
    std::array<std::vector<ClusterFacts>, all_resources.size()> clusters_;
    std::array<std::vector<bool>, all_resources.size()> owned_;
    std::map<VolumeOffset, FileFacts> files_;
    bool has_unreadable_file_ = false;
};

}  // namespace vmfs
