// SPDX-License-Identifier: GPL-2.0-or-later
// The subcommands of `vmfsctl vmdk`.
#pragma once

#include "command_line.h"

namespace vmfs::tool::chains {

Result<> run_vmdk_tree(Runtime& runtime, const Arguments& arguments);
Result<> run_vmdk_info(Runtime& runtime, const Arguments& arguments);
Result<> run_vmdk_consolidate(Runtime& runtime, const Arguments& arguments);
Result<> run_vmdk_mend(Runtime& runtime, const Arguments& arguments);

}  // namespace vmfs::tool::chains
