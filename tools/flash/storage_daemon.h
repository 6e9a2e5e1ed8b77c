// SPDX-License-Identifier: GPL-2.0-or-later
// Runs our qemu-storage-daemon, which knows every format that can lie below a cache.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "base/error.h"
#include "base/runtime.h"

namespace vmfs::tool::flashes {

// `commands` is a list of QMP requests. Returns the first error. The daemon dies with this process.
// An empty `program` means the one that came with vmfsctl.
Result<> run_in_storage_daemon(Runtime& runtime, const std::string& program,
                               const nlohmann::ordered_json& commands);

}  // namespace vmfs::tool::flashes
