// SPDX-License-Identifier: GPL-2.0-or-later
// From an address to an open LUN, and to its paths anew when the address changes.
#pragma once

#include "lun/address.h"
#include "lun/lun.h"

namespace vmfs {

Result<std::vector<std::unique_ptr<Path>>> make_paths(Runtime& runtime, const LunAddress& address,
                                                      bool writable);

// A file is opened for writing only if `writable`, and if the user may.
Result<std::unique_ptr<Lun>> open_lun(Runtime& runtime, const LunAddress& address,
                                      LunSettings settings, bool writable);

// Gives the first of these open LUNs the portals and login of `next`, and the others as much of
// that as they had in common with it. Sessions on the portals that stay are kept.
Result<> change_address(Runtime& runtime, const std::vector<std::shared_ptr<PathSet>>& luns,
                        const LunAddress& next);

}  // namespace vmfs
