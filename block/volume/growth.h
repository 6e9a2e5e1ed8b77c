// SPDX-License-Identifier: GPL-2.0-or-later
// Adds space to a volume that is in use. The superblock is written last, so a crash leaves the
// volume as it was, and other members find the new region when they next look.
#pragma once

#include "volume/mount.h"

namespace vmfs {

// Takes in what the volume's LUNs have gained. Each returns the bytes that files can now use more.
Result<uint64_t> grow_in_place(Mount& mount);

// `force` overwrites foreign data, but never a volume.
Result<uint64_t> span_lun(Mount& mount, const LunOpener& open, bool force);

}  // namespace vmfs
