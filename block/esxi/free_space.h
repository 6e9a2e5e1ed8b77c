// SPDX-License-Identifier: GPL-2.0-or-later
// How much of a volume is free, by ESXi's own counts in .fbb.sf. Reading files never needs this.
#pragma once

#include "esxi/mapping.h"

namespace vmfs::esxi {

// Counts that do not agree with each other, or with the volume's size, are Code::corrupt.
Result<uint64_t> count_free_bytes(Resources& resources);

}  // namespace vmfs::esxi
