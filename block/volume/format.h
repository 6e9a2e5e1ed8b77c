// SPDX-License-Identifier: GPL-2.0-or-later
// Makes a volume.
#pragma once

#include <optional>

#include "volume/descriptor.h"

namespace vmfs {

struct FormatOptions {
    std::string label;
    std::optional<Locking> locking;  // by default, the best that works
    Fencing fencing = Fencing::lease;
    uint32_t heartbeat_ms = Timing::default_period_ms;
    bool force = false;                // overwrite what the LUN holds, unless a member is alive
    Ownership owner = {.mode = 0755};  // of the root directory
    std::function<void(const std::string&)> notify = {};
    std::function<void(uint64_t done, uint64_t total)> progress = {};
};

// A refusal leaves the LUN as it was.
Result<Layout> format_volume(Lun& lun, const FormatOptions& options);

}  // namespace vmfs
