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
    // Of a VMware volume. Counting its free space can take seconds, so it is done once.
    std::once_flag counted = {};
    SpaceReport vmware_space = {};
};

fuse_operations mount_operations();

}  // namespace vmfs::tool
