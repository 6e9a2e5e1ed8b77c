// SPDX-License-Identifier: GPL-2.0-or-later
// The things that `vmfsctl stats` does. Sources hold only the disks that -w and -i chose.
#pragma once

#include "command_line.h"
#include "source.h"

namespace vmfs::tool {

// -s, -x, -r, -t and --remove. It says what it did, unless `quietly`.
Result<> control_stats(Runtime& runtime, const Arguments& arguments, std::vector<Source>& sources,
                       bool quietly);

void list_stats(const std::vector<Source>& sources);
// Bars, or what -c, --json, --prometheus or --html asks for.
Result<> print_stats(const Arguments& arguments, const std::vector<Source>& sources);
Result<> export_trace(Runtime& runtime, const Arguments& arguments);

}  // namespace vmfs::tool
