// SPDX-License-Identifier: GPL-2.0-or-later
// Facts about the machine that the process runs on.
#pragma once

#include <string>

namespace vmfs {

std::string host_name();

}  // namespace vmfs
