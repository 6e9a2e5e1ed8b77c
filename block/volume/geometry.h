// SPDX-License-Identifier: GPL-2.0-or-later
// Sizes a new volume's parts from its LUN (the VMFS paper, section 3.8).
#pragma once

#include "volume/system_file.h"

namespace vmfs {

// Fills in every size and address, and none of the superblock's other fields.
Result<Layout> plan_layout(const LunInfo& lun);

}  // namespace vmfs
