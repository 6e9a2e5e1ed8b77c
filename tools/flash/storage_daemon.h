// SPDX-License-Identifier: GPL-2.0-or-later
// Runs our qemu-storage-daemon, which knows every format that can lie below a cache.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "base/error.h"
#include "base/runtime.h"

namespace vmfs::tool::flashes {

// Runs a QMP command, and returns its reply. It blocks.
using Monitor = std::function<Result<nlohmann::ordered_json>(
    std::string_view command, const nlohmann::ordered_json& arguments)>;

// Calls `script` on a worker thread. An empty `program` means the one that came with vmfsctl.
// The daemon is killed if it sends neither a reply nor news of a replay for `patience`, or if this
// process is interrupted or dies.
Result<> run_in_storage_daemon(Runtime& runtime, const std::string& program, Duration patience,
                               const std::function<Result<>(const Monitor&)>& script);

}  // namespace vmfs::tool::flashes
