// SPDX-License-Identifier: GPL-2.0-or-later
// Recognises what a LUN already holds, so that format does not destroy it.
#pragma once

#include "lun/lun.h"

namespace vmfs {

// "a partition table (gpt)", say, or "" if nothing is recognised.
Result<std::string> find_foreign_signature(Lun& lun);

// Zeroes the places that were searched, so that no tool mistakes the LUN for what it was.
Result<> wipe_signatures(Lun& lun);

}  // namespace vmfs
