// SPDX-License-Identifier: GPL-2.0-or-later
// Each file of commands adds its own to vmfsctl's list:
//
//   const bool added = add_command({.name = "info", ...});
#pragma once

#include "command_line.h"

namespace vmfs::tool {

bool add_command(Command command);

}  // namespace vmfs::tool
