// SPDX-License-Identifier: GPL-2.0-or-later
// What a file or a block device of this machine is, apart from its name.
#pragma once

#include <string>

namespace vmfs::flash {

// The same after a restart, and on every host that shares it. Empty if nothing is. It blocks.
std::string file_identity(const std::string& path);

}  // namespace vmfs::flash
