// SPDX-License-Identifier: GPL-2.0-or-later
// Who is on a volume, and who holds what. It only looks.
#pragma once

#include "volume/volume.h"

namespace vmfs {

Result<std::vector<MemberReport>> survey_members(Mount& mount, bool until_certain);
Result<std::vector<LockReport>> survey_locks(Mount& mount, bool until_certain);

}  // namespace vmfs
