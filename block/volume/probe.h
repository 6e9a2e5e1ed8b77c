// SPDX-License-Identifier: GPL-2.0-or-later
// Finds out what a LUN can do by doing it: what targets advertise is often untrue.
// Each probe leaves the LUN as it found it, and fails with Code::unsupported.
#pragma once

#include "base/units.h"
#include "lun/lun.h"

namespace vmfs {

// A volume keeps nothing there.
inline constexpr uint64_t probe_offset = 128 * KiB;

// `offset` is that of the one sector that may be written.
Result<> probe_compare_and_write(Lun& lun, uint64_t offset = probe_offset);
// It resets the LUN.
Result<> probe_reserve(Lun& lun);
Result<> probe_persistent_reservations(Lun& lun, uint64_t offset = probe_offset);
// The same. It returns whether each session needs an initiator name of its own, and gives them one.
Result<bool> probe_array_fencing(Lun& lun, uint64_t offset = probe_offset);

}  // namespace vmfs
