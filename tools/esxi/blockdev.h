// SPDX-License-Identifier: GPL-2.0-or-later
// QEMU's arguments for an imported disk.
#pragma once

#include <string>
#include <vector>

namespace vmfs::tool {

// "scsi0-1" for "scsi0:1".
std::string node_name_for(std::string_view slot);

// The values of two -blockdev options. `descriptor` is a URL or an absolute path, and
// `allowed` is empty, or the URL of a datastore that the disk's parent is on.
std::vector<std::string> blockdev_values(const std::string& node, const std::string& descriptor,
                                         const std::string& allowed);

// One word for a shell, with nothing in it that a terminal would act on.
std::string shell_word(std::string_view text);

}  // namespace vmfs::tool
