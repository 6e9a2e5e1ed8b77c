// SPDX-License-Identifier: GPL-2.0-or-later
// Sizes a new volume's parts from its LUN (the VMFS paper, section 3.8).
#pragma once

#include "volume/layout.h"

namespace vmfs {

// Fills in every size and address, and none of the superblock's other fields.
Result<Layout> plan_layout(const LunInfo& lun);

inline constexpr uint64_t smallest_region = 16 * MiB;
// The LUN's space from `start` on.
Result<Region> plan_region(LunInfo lun, uint32_t sector_size, VolumeOffset start);

}  // namespace vmfs
