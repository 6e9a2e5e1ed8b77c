// SPDX-License-Identifier: GPL-2.0-or-later
// The VMDK core's files, on local paths and vmfs: URLs alike.
#pragma once

#include "places.h"
#include "vmdk/chain.h"

namespace vmfs::tool::chains {

// The volume has types of these names too.
using vmdk::Descriptor;
using vmdk::OpenFile;

// A local file that is opened to write is locked against QEMU.
vmdk::OpenFile vmdk_opener(Places& places);

// Its warnings go to standard error.
vmdk::Environment vmdk_environment(Runtime& runtime);

}  // namespace vmfs::tool::chains
