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

}  // namespace vmfs::flash
