// SPDX-License-Identifier: GPL-2.0-or-later
// SCSI reservations: RESERVE for a short critical section, and persistent ones for fencing.
#pragma once

#include <set>

#include "lun/lun.h"

namespace vmfs {

// The whole LUN, held by one session until this object dies.
//
// A reset or a lost connection ends the reservation unannounced. The next command
// then fails (a unit attention, or a dead session), so commands are never retried
// here and writes go one at a time. Code::contended means that the section is void
// and must be begun again; its last write may or may not have landed.
class Reservation {
public:
    static Result<std::unique_ptr<Reservation>> take(Lun& lun, Terms terms);
    Reservation(Lun& lun, const Terms& terms, std::unique_lock<TaskMutex> turn, Route route);
    ~Reservation();

    Result<> read(uint64_t offset, IoVector data);
    Result<> write(uint64_t offset, IoVector data);
    // The data is one sector as it was read under this reservation, and then its replacement.
    Result<> replace(uint64_t offset, IoVector both);

private:
    Result<> once(LunCommand command);

    Lun& lun_;
    const Terms terms_;
    const std::unique_lock<TaskMutex> turn_;
    const Route route_;
    const Instant send_by_;
};

// The persistent-reservation keys that the array lists.
Result<std::set<uint64_t>> registered_keys(Lun& lun, const Terms& terms);
Result<bool> is_registered(Lun& lun, uint64_t key, const Terms& terms);

// Removes every registration with this key, and aborts their commands. Afterwards no
// write that those sessions have sent, or still have to send, can land.
Result<> evict_registrant(Lun& lun, uint64_t key, const Terms& terms);

// The same for every key, which ends the reservation. For a LUN that no member is using.
Result<> evict_everybody(Lun& lun, const Terms& terms);
// The reservation ends with its last registration, and an evicted session could then write
// again. So a takeover leaves one behind, under a key that no member has.
inline constexpr uint64_t keeper_key = 2;
Result<> keep_reservation(Lun& lun, Terms terms);

// Removes the LUN's own registrations, those of its broken sessions included.
Result<> unregister(Lun& lun, const Terms& terms);

}  // namespace vmfs
