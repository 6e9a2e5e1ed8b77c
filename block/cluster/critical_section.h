// SPDX-License-Identifier: GPL-2.0-or-later
// The one atomic step that members have: replace a record if it is still as it was read.
//
// The eight critical-section operations of "VMFS Locking Uncovered" are all this step,
// by COMPARE AND WRITE or under a reservation as the volume's superblock says:
//
//   acquire a lock                        FileLocks::attempt, Transaction::acquire_in_order
//   upgrade optimistic locks              Transaction::upgrade
//   unlock a shared or multi-writer lock  FileLocks::release
//   acquire a heartbeat                   Member::claim_slot
//   clear a heartbeat                     Member::leave, Recovery::clean_up
//   replay a heartbeat                    Recovery::replay
//   reclaim a heartbeat                   Member::reclaim
//   acquire a lock with a dead owner      either way of acquiring, after the replay
#pragma once

#include "cluster/disk.h"

namespace vmfs {

struct Swap {
    Record expected;
    Record replacement;  // sealed, and different from every image ever written there
    bool done = false;
};

// Tries all of them together, and may give up once one fails. A swap that was done and at once
// overwritten by another member can be reported as not done, so a caller that tries again must look
// first.
Result<> swap_records(const Disk& disk, std::span<Swap> swaps);

// The same, but one swap that cannot be done does not keep the others from it.
Result<> swap_all(const Disk& disk, std::span<Swap> swaps);

// T has a `nonce`, which this fills in to make the image unique.
template <typename T>
Swap swap_to(const Disk& disk, const Record& expected, T value) {
    value.nonce = disk.runtime().random();
    return {expected, disk.sealed(encode(value), expected.address())};
}

// Reads the T at `address`, and swaps in what `change(T&)` makes of it, until that
// works or `change` returns false. Returns what is there in the end.
template <typename T, typename Change>
Result<T> update_record(const Disk& disk, VolumeOffset address, Change change) {
    while (true) {
        const Record image = TRY(disk.read(address, T::type));
        const T found = TRY(decode<T>(image));
        T changed = found;
        if (!TRY(Result<bool>(change(changed)))) return found;
        Swap swap = swap_to(disk, image, changed);
        TRY(swap_records(disk, {&swap, 1}));
        if (swap.done) return changed;
        disk.runtime().sleep(disk.runtime().jittered(1ms));
    }
}

}  // namespace vmfs
