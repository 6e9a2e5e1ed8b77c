// SPDX-License-Identifier: GPL-2.0-or-later
// Finds out what a LUN can do by doing it: what targets advertise is often untrue.
// Each probe leaves the LUN as it found it, and fails with Code::unsupported.
#pragma once

#include "lun/lun.h"

namespace vmfs {

Result<> probe_compare_and_write(Lun& lun);
Result<> probe_reserve(Lun& lun);
Result<> probe_persistent_reservations(Lun& lun);

}  // namespace vmfs
