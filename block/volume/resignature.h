// SPDX-License-Identifier: GPL-2.0-or-later
// Gives an array's copy of a volume an identity of its own (the VMFS paper, section 4.2).
//
// Nobody can join a copy, so there is no lock to take: every step is a swap that any number of
// hosts can make or repeat. The first picks the new UUID, and the last puts it in the superblock.
#pragma once

#include "lun/finder.h"
#include "volume/layout.h"

namespace vmfs {

struct ResignatureOptions {
    bool is_moved = false;  // it is the original, and keeps its UUID
    LunFinder find_lun = {};
    std::function<void(const std::string&)> notify = {};
};

// Its members' slots stay taken, for the ordinary takeover. The LUN is of no further use.
Result<Uuid> resignature(Lun& head, const ResignatureOptions& options);

}  // namespace vmfs
