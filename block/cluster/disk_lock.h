// SPDX-License-Identifier: GPL-2.0-or-later
// A disk lock: one record, changed only in a critical section.
#pragma once

#include "cluster/slot.h"

namespace vmfs {

enum class LockMode : uint32_t { free = 1, exclusive = 2, shared = 3, multi_writer = 4 };
std::string_view name_of(LockMode mode);

// Tells those who find an exclusive lock taken whether waiting makes sense.
enum class LockPurpose : uint32_t {
    none = 0,
    transaction = 1,  // for a moment
    open = 2,         // for as long as the file is in use
    tidy = 3,         // while the file is renamed, deleted, or put in order after a crash
};

// Keeps a file for the destination of a migration: only an activation may pass it.
struct HandOver {
    LockMode given_up = LockMode::free;  // free if there is no mark
    Tenure from;                         // nobody, once the source has closed the file

    bool operator==(const HandOver&) const = default;
    explicit operator bool() const { return given_up != LockMode::free; }
};

struct DiskLock {
    static constexpr RecordType type{"LOCK", "lock"};

    LockMode mode = LockMode::free;
    LockPurpose purpose = LockPurpose::none;
    uint64_t generation = 0;  // goes up with every change of holder
    uint64_t nonce = 0;
    Tenure owner;
    HandOver hand_over;
    // A bit for each slot. A slot is not freed until its bits are cleared, so a bit
    // never passes to the slot's next member.
    std::array<uint8_t, most_slots / 8> sharer_bits{};

    static void layout(const auto& io, auto& self) {
        io(32, self.mode);
        io(36, self.purpose);
        io(40, self.generation);
        io(48, self.nonce);
        io(56, self.owner.generation);
        io(64, self.owner.slot);
        io(68, self.hand_over.given_up);
        io(72, self.hand_over.from.generation);
        io(80, self.hand_over.from.slot);
        io(256, self.sharer_bits);
    }
    [[nodiscard]] std::string_view flaw() const;

    [[nodiscard]] bool is_owned_by(Tenure tenure) const {
        return mode == LockMode::exclusive && owner == tenure;
    }
    [[nodiscard]] bool is_shared_by(uint32_t slot) const {
        return (sharer_bits.at(slot / 8) >> slot % 8 & 1) != 0;
    }
    [[nodiscard]] std::vector<uint32_t> sharers() const;

    // The transitions. Each drops whichever holders the new state has no place for.
    void take(Tenure tenure, LockPurpose why);
    void share(uint32_t slot, LockMode how);
    void unshare(uint32_t slot);
    void set_free();
};

}  // namespace vmfs
