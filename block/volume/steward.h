// SPDX-License-Identifier: GPL-2.0-or-later
// What a member does for the volume as a whole, in the background: it gives freed blocks back to
// the array, warns of low space, notices growth, and finishes deletions that have failed.
//
// A cluster records which of its free blocks await UNMAP, so a crash loses none. The UNMAP is sent
// under the cluster's lock, with the lease of any write: nobody can be given the block before the
// command has landed, or can no longer land.
#pragma once

#include <map>

#include "volume/mount.h"

namespace vmfs {

class Steward {
public:
    explicit Steward(Mount& mount) : mount_(mount), woken_(mount.runtime) {}

    // Once the member has joined.
    void start();
    // From any thread.
    void stop();
    // As last counted, less what this member has taken since. From any thread.
    [[nodiscard]] std::optional<uint64_t> free_bytes() const;

    void note_freed(const Seat& block);
    void note_taken(uint64_t blocks);

    // Sends the UNMAPs that this member knows to be due, until `until`.
    Result<> finish_unmapping(Instant until);
    // Sends every UNMAP that is due on the volume. With `all`, every free block's is.
    Result<> reclaim(bool all);

private:
    void run();
    Result<> survey();
    Result<uint64_t> unmap_some();
    [[nodiscard]] uint64_t warning_level() const;
    void wake();

    Mount& mount_;
    std::map<VolumeOffset, Seat> due_;  // clusters, by their locks
    bool is_low_ = false;
    bool is_survey_due_ = true;
    std::string last_problem_;
    uint64_t free_at_survey_ = 0;  // blocks
    uint64_t taken_since_ = 0;
    std::atomic<uint64_t> free_estimate_{UINT64_MAX};

    std::mutex mutex_;  // guards the rest
    Condition woken_;
    bool is_woken_ = false;
    bool is_stopped_ = false;
};

}  // namespace vmfs
