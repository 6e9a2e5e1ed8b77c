// SPDX-License-Identifier: GPL-2.0-or-later
// Hooks by which the simulator proves that it reaches the rare branches, and that it
// notices when a safety rule is broken. Outside its build they compile to nothing.
#pragma once

namespace vmfs {

enum class Sabotage {
    none,
    skip_lease_check,
    skip_quarantine,
    take_over_early,
    skip_reclaim,
    trust_miscompare,
    retry_inside_reservation,
    skip_journal,
    skip_replay,
    replay_old_generations,
    unlock_before_durable,
    skip_data_flush,
    trust_array_cache,
    keep_shared_locks,
    keep_cache_when_inactive,
};

#ifdef VMFS_SIMULATION

// The simulator defines these.
bool sabotaged(Sabotage rule);
void rare_branch_ran(const char* name);
#define RARE(name) ::vmfs::rare_branch_ran(name)

#else

constexpr bool sabotaged(Sabotage /*rule*/) {
    return false;
}
#define RARE(name) ((void)0)

#endif

}  // namespace vmfs
