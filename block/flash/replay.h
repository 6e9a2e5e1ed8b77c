// SPDX-License-Identifier: GPL-2.0-or-later
// Recovery. Whoever holds the disk's lock and finds the vault dirty replays one of its copies:
// one in the local folder, or else one that another host's daemon serves.
#pragma once

#include "flash/context.h"

namespace vmfs::flash {

// Leaves `vault` clean. Fails with Code::unreachable if no copy can be had just now.
// `on_progress` is as Listener::on_replay.
Result<> replay(Context& context, Lock& lock, Vault& vault,
                const std::function<void(uint64_t)>& on_progress);

// For a copy of a stale disk: leaves `vault` clean, and the logs alone.
Result<> part_from_original(Context& context, Lock& lock, Vault& vault, Policy policy);

// Writes the vault as clean.
Result<> close_generation(Context& context, Lock& lock, Vault& vault, Policy policy);

}  // namespace vmfs::flash
