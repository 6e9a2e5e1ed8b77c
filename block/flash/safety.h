// SPDX-License-Identifier: GPL-2.0-or-later
// The flash cache's rules that its simulator breaks on purpose, as base/safety.h does the volume's.
#pragma once

#include "base/safety.h"

namespace vmfs::flash {

enum class Breach {
    none,
    promise_without_peers,
    promise_without_flush,
    reorder_across_flush,
    destage_overlaps_together,
    checkpoint_before_flush,
    reuse_before_checkpoint,
    replay_old_generation,
    replay_past_damage,
    fill_over_newer_write,
    borrow_written_block,
    borrow_after_stranger,
    serve_without_lease,
    replay_onto_copy,
    replay_after_rollback,
    fetch_from_living_owner,
};

#ifdef VMFS_SIMULATION
bool breached(Breach rule);
#else
constexpr bool breached(Breach /*rule*/) {
    return false;
}
#endif

}  // namespace vmfs::flash
