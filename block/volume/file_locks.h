// SPDX-License-Identifier: GPL-2.0-or-later
// The locks that a member keeps on files for longer than a transaction.
#pragma once

#include "volume/node.h"

namespace vmfs {

struct LockRequest {
    FileId file;
    std::string path;  // for messages
    LockMode mode = LockMode::exclusive;
    LockPurpose purpose = LockPurpose::open;
    bool activation = false;  // may take a hand-over mark
    bool upgrade = false;     // the caller shares the lock now, and gives that up on success
    bool is_new = false;      // this member has just made the file
    // After this long a wait for a silent holder, it fails with Code::owner_silent.
    Duration longest_wait = Duration::max();
};

class FileLocks {
public:
    explicit FileLocks(Mount& mount) : mount_(mount), turn_(mount.runtime) {}

    // A holder that shows life gets the request refused, with Code::locked. One that
    // does not is waited for, and taken over.
    Result<HeldLock> acquire(const LockRequest& request);
    // For a clean-up. Returns nothing if another member has the file, and so answers for it.
    Result<std::optional<HeldLock>> acquire_abandoned(FileId file);

    Result<HeldLock> downgrade(const HeldLock& held);
    Result<> release(const HeldLock& held);

    // Releases the lock, and leaves a hand-over mark that lasts while this member does.
    Result<> hand_over(const HeldLock& held);
    // Ends this member's part in a mark. If no activation has taken it, it stays, and
    // others wait the takeover time before they pass it.
    Result<> disown_mark(FileId file);

private:
    struct Attempt;
    struct Holding {
        Ledger::Pin pin;
        unsigned locks = 0;  // several nodes of one process can share
        unsigned marks = 0;
    };

    Result<std::optional<HeldLock>> attempt(const LockRequest& request, Attempt& state);
    Result<> judge_holders(const LockRequest& request, const DiskLock& lock, Attempt& state);
    Result<> judge_mark(const LockRequest& request, const HandOver& mark, Attempt& state);
    Result<> judge(const Sighting& holder, bool is_lasting, std::string_view doing, Attempt& state);
    Result<HeldLock> with_latest_layout(const HeldLock& held);
    Result<> unlock(const HeldLock& held, bool leave_mark);
    void forget_if_unused(VolumeOffset descriptor);

    Mount& mount_;
    TaskMutex turn_;
    std::map<VolumeOffset, Holding> holdings_;
};

}  // namespace vmfs
