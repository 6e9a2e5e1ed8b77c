// SPDX-License-Identifier: GPL-2.0-or-later
// A block device of this machine, read past the kernel's cache. An ESXi host writes to
// the same LUN, and a cached lock or heartbeat would never be seen to change.
#pragma once

#include "esxi/volume.h"

namespace vmfs::esxi {

bool is_block_device(const std::string& path);
Result<Device> open_block_device(Runtime& runtime, const std::string& path);

}  // namespace vmfs::esxi
