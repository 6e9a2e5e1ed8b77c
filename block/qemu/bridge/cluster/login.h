// SPDX-License-Identifier: GPL-2.0-or-later
// From a node's options to its LUN's address.
#pragma once

#include "qemu/bridge/cluster/node.h"

namespace vmfs::qemu {

// With the passwords of its secrets.
Result<LunAddress> address_of(const VmfsNodeOptions& options);
Duration io_timeout_of(const VmfsNodeOptions& options);

}  // namespace vmfs::qemu
