// SPDX-License-Identifier: GPL-2.0-or-later
// The kernel's file system calls, put to a volume of either kind.
#pragma once

#define FUSE_USE_VERSION 31
#include <fuse.h>

#include "open_files.h"

namespace vmfs::tool {

// The operations find it as libfuse's private data.
struct MountState {
    Datastore& datastore;
    OpenFiles files;
    uint64_t total_bytes = 0;  // of a VMware volume, whose free space is not known
};

fuse_operations mount_operations();

}  // namespace vmfs::tool
