// SPDX-License-Identifier: GPL-2.0-or-later
// Heartbeat slots. A slot is two records. The claim says who has the slot, and changes
// only in a critical section. The stamp is the heartbeat, and is simply written: so a
// late heartbeat cannot undo a takeover, and heartbeats need no reservations.
#pragma once

#include "cluster/disk.h"

namespace vmfs {

inline constexpr uint32_t most_slots = 2048;
// So many neighbouring slots are worth reading with one command.
inline constexpr uint32_t slots_per_row = 64;

// One tenure of one slot.
struct Tenure {
    uint32_t slot = 0;
    uint64_t generation = 0;  // 0 for nobody

    auto operator<=>(const Tenure&) const = default;
    explicit operator bool() const { return generation != 0; }
};

//   free -> active                 a member joins
//   active -> active               it reclaims the slot after a lapse
//   active -> free                 it leaves, holding nothing
//   active -> replaying            another member takes over; the tenure is over for good
//   replaying -> replaying         a second takes over from a first that died
//   replaying -> replayed          its exclusive locks may now be broken
//   replayed -> free               all that it held has been returned
enum class SlotState : uint32_t { free = 1, active = 2, replaying = 3, replayed = 4 };
std::string_view name_of(SlotState state);

struct MemberName {
    std::string name;
    std::string host;
    uint32_t pid = 0;

    // "vm1 (host kvm2, pid 4411)"
    [[nodiscard]] std::string text() const;
};

inline constexpr Duration longest_linger = 1h;

struct Claim {
    static constexpr RecordType type{"SLOT", "heartbeat slot"};

    SlotState state = SlotState::free;
    uint64_t generation = 0;
    uint64_t nonce = 0;
    uint64_t key = 0;  // the member's own random number, and its reservation key
    Tenure replayer;
    int64_t joined = 0;
    uint32_t linger_ms = 0;  // added to the takeover time, for this member
    MemberName member;

    static void layout(const auto& io, auto& self) {
        io(32, self.state);
        io(40, self.generation);
        io(48, self.nonce);
        io(56, self.key);
        io(64, self.replayer.generation);
        io(72, self.replayer.slot);
        io(76, self.member.pid);
        io(80, self.joined);
        io(88, self.linger_ms);
        io.text(128, 64, self.member.name);
        io.text(192, 64, self.member.host);
    }
    [[nodiscard]] std::string_view flaw() const;
};

struct Stamp {
    static constexpr RecordType type{"BEAT", "heartbeat stamp"};

    uint64_t generation = 0;
    uint64_t nonce = 0;
    int64_t written = 0;  // by the member's own wall clock

    static void layout(const auto& io, auto& self) {
        io(32, self.generation);
        io(40, self.nonce);
        io(48, self.written);
    }
    [[nodiscard]] static std::string_view flaw() { return {}; }
};

struct SlotTable {
    VolumeOffset start;
    uint32_t count = 0;
    uint32_t stride = 0;

    [[nodiscard]] VolumeOffset claim(uint32_t slot) const {
        return start + uint64_t{2} * slot * stride;
    }
    [[nodiscard]] VolumeOffset stamp(uint32_t slot) const { return claim(slot) + stride; }
};

}  // namespace vmfs
