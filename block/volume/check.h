// SPDX-License-Identifier: GPL-2.0-or-later
// Checks a volume's metadata, and repairs what can be repaired without guessing.
#pragma once

#include "volume/mount.h"

namespace vmfs {

struct Finding {
    std::string problem;
    std::string remedy;  // what a repair does about it; empty if it can do nothing

    // Repairs are made in this order, each kind on the ground of those before.
    enum class Stage { records, clusters, names };
    Stage stage = Stage::records;
    std::function<Result<>(Mount&)> mend = {};
    // Differs between two scans if what the finding rests on has changed in between.
    uint64_t witness = 0;
};

struct CheckReport {
    std::vector<Finding> problems;
    std::vector<Finding> repaired;
    uint64_t files = 0;
    uint64_t directories = 0;
    uint64_t members = 0;  // other than this one, dead or alive
};

// It writes nothing and takes no lock, so it works on a volume in use. It sees journals as
// if they had been replayed, and reports only what stays the same through three scans.
Result<CheckReport> check_volume(Mount& mount);

// Takes over from dead members first. Refuses if any other is alive, and keeps new ones waiting.
Result<CheckReport> repair_volume(Mount& mount,
                                  const std::function<void(const Finding&)>& announce);

}  // namespace vmfs
