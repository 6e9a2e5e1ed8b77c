// SPDX-License-Identifier: GPL-2.0-or-later
// Hooks by which the simulator proves that it reaches the rare branches, and that it
// notices when a safety rule is broken. Outside its build they compile to nothing.
#pragma once

#include <cstddef>
#include <cstdint>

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
    write_shared_in_place,
    skip_share_counts,
    unmap_after_unlock,
    trust_offload,
    answer_before_journal,
    trust_closed_socket,
    trust_lun_number,
    judge_during_outage,
};

#ifdef VMFS_SIMULATION

// The simulator defines these.
bool sabotaged(Sabotage rule);
uint64_t& register_rare_branch(const char* name);

// Each branch registers when the program starts, so those that never run are known too.
template <size_t Length>
struct BranchName {
    constexpr BranchName(const char (&name)[Length]) {
        for (size_t at = 0; at < Length; at++) text[at] = name[at];
    }
    char text[Length]{};
};
template <BranchName Name>
inline uint64_t& rare_branch_runs = register_rare_branch(Name.text);
#define RARE(name) ((void)::vmfs::rare_branch_runs<name> ++)

#else

constexpr bool sabotaged(Sabotage /*rule*/) {
    return false;
}
#define RARE(name) ((void)0)

#endif

}  // namespace vmfs
