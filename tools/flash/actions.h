// SPDX-License-Identifier: GPL-2.0-or-later
// The subcommands of "vmfsctl flash".
#pragma once

#include "command_line.h"

namespace vmfs::tool::flashes {

Result<> run_flash_serve(Runtime& runtime, const Arguments& arguments);
Result<> run_flash_status(Runtime& runtime, const Arguments& arguments);
Result<> run_flash_replay(Runtime& runtime, const Arguments& arguments);
Result<> run_flash_accept_loss(Runtime& runtime, const Arguments& arguments);
Result<> run_flash_accept_move(Runtime& runtime, const Arguments& arguments);
Result<> run_flash_key(Runtime& runtime, const Arguments& arguments);

}  // namespace vmfs::tool::flashes
