// SPDX-License-Identifier: GPL-2.0-or-later
// How the disks in one folder share its total. There is no arbiter: each cache looks at the
// folder's files, works out the same shares, and grows or shrinks its own log.
#pragma once

#include <map>

#include "flash/log_format.h"
#include "flash/world.h"

namespace vmfs::flash {

// Max-min fairness: nobody gets more than they want, and the rest get the same.
std::vector<uint64_t> divide_fairly(uint64_t total, const std::vector<uint64_t>& wanted);

class FairShare {
public:
    // The most bytes that this log may have now. The folder's turn must be held.
    // The total is divided among VMs first, and then among the disks of each.
    Result<uint64_t> allowance(Folder& folder, uint64_t total, const Label& own);

private:
    std::map<std::string, Label> labels_;
};

// The copy's ID, if this is a log's name.
std::optional<uint64_t> copy_named(const std::string& name);
// The list of clean blocks that a migration's source leaves beside its log.
std::string index_name(uint64_t copy);
Result<> remove_copy(Folder& folder, uint64_t copy);

// Deletes the logs that nobody uses and that can hold nothing of value: those of no open
// generation, and those that `vault` makes obsolete. The folder's turn must be held.
Result<> tidy_folder(Folder& folder, const std::optional<Vault>& vault, bool keep_lent);

}  // namespace vmfs::flash
