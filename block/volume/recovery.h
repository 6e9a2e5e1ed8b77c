// SPDX-License-Identifier: GPL-2.0-or-later
// Takes over from dead members, in two steps that any member can repeat or finish.
//
// The replay needs no lock, so it can run wherever a dead member's lock is in the way;
// afterwards that member's exclusive locks are void. The clean-up then closes its files
// with the ordinary code, and frees its slot.
#pragma once

#include <map>
#include <set>

#include "volume/descriptor.h"
#include "volume/mount.h"

namespace vmfs {

class Recovery {
public:
    explicit Recovery(Mount& mount)
        : mount_(mount), replaying_(mount.runtime), cleaning_(mount.runtime) {}

    // Whether this tenure is over and its journal replayed. It takes one look, and
    // replays if the looks so far prove the member dead; the caller does the waiting.
    Result<bool> settle(Tenure tenure);
    Result<bool> settle(const Sighting& sighting, int depth = 0);

    // Returns what a settled tenure held. The caller must not be in a transaction.
    Result<> clean_up(Tenure dead);

    // Watches every member, and takes over from all that are dead. Returns those.
    Result<std::vector<Sighting>> recover_all();
    // It gives up on those that are not yet dead after a silence of `limit`.
    Result<std::vector<Sighting>> recover_among(const std::vector<Sighting>& suspects,
                                                Duration limit);

    // For a file that this member still holds, and has failed to tidy. If it has no name, only the
    // ledger leads to its space, so it stays there.
    void put_off_deleting(FileId file);
    // Tries those again. One task at a time.
    Result<> finish_deleting();
    // While there are any, the member must keep its slot, so that a takeover finds them.
    [[nodiscard]] bool has_half_deleted() const { return !half_deleted_.empty(); }

private:
    Result<bool> replay(const Sighting& dead);
    // Such as those of a process that died before it had a slot. One that is alive after all
    // registers again.
    Result<> remove_stray_registrations();
    Result<> return_file(Tenure dead, VolumeOffset descriptor);
    // Returns false if a living member has the file.
    Result<bool> tidy_abandoned(FileId file);
    void announce(const Sighting& quiet);

    Mount& mount_;
    TaskMutex replaying_;
    TaskMutex cleaning_;
    std::set<std::pair<Tenure, uint64_t>> announced_;
    std::map<FileId, Ledger::Pin> half_deleted_;
};

}  // namespace vmfs
