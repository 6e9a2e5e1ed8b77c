// SPDX-License-Identifier: GPL-2.0-or-later
// Each group of commands adds itself to vmfsctl's list.
#pragma once

#include "command_line.h"

namespace vmfs::tool {

using Commands = std::vector<Command>;

}  // namespace vmfs::tool
