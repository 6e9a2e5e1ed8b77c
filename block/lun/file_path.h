// SPDX-License-Identifier: GPL-2.0-or-later
// A local file as a LUN, for the processes of one machine. Byte-range locks stand in
// for COMPARE AND WRITE and RESERVE. A block device can only be read: other machines
// could reach it, and would see neither those locks nor this machine's page cache.
#pragma once

#include "lun/session.h"

namespace vmfs {

std::unique_ptr<Path> make_file_path(Runtime& runtime, std::string path, bool read_only);

}  // namespace vmfs
