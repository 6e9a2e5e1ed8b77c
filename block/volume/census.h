// SPDX-License-Identifier: GPL-2.0-or-later
// Who is on a volume, and who holds what. It only looks.
#pragma once

#include "volume/volume.h"

namespace vmfs {

Result<std::vector<MemberReport>> survey_members(Mount& mount, bool until_certain);
// Watches until every member is dead, and returns them. Code::locked if one is alive.
Result<std::vector<MemberReport>> refuse_live_members(
    const Disk& disk, const Superblock& superblock,
    const std::function<void(const std::string&)>& notify);
Result<std::vector<LockReport>> survey_locks(Mount& mount, bool until_certain);

}  // namespace vmfs
