// SPDX-License-Identifier: GPL-2.0-or-later
// This process's place on a volume: its slot, and the heartbeat that keeps the LUN's
// lease alive. The heartbeat has a thread and a connection of its own.
#pragma once

#include "cluster/slot.h"
#include "cluster/timing.h"

namespace vmfs {

//   live <-> fenced     the lease lapses, and the slot is reclaimed
//   fenced -> lost -> live   every path says that the LUN is gone, and then it comes back
//   any -> stale        another member took the slot, or this one gave it up
enum class LeaseState { live, fenced, stale, lost };
std::string_view name_of(LeaseState state);

struct MemberStatus {
    LeaseState state = LeaseState::live;
    std::string reason;  // why it is not live
    uint64_t renewals = 0;
    uint64_t lapses = 0;
    Duration longest_renewal{};
};

class Member {
public:
    // Called on the heartbeat's thread, or on the one that calls abandon().
    using Listener = std::function<void(const MemberStatus&)>;

    struct Setup {
        SlotTable slots;
        Timing timing;
        Fencing fencing;
        MemberName name;
        Listener listener;
        Loop& loop;  // for nothing but the heartbeat
        Duration linger = 0s;
    };

    static Result<std::unique_ptr<Member>> join(const Disk& disk, Setup setup);
    Member(const Disk& disk, Setup setup);
    // Without leave(), the member looks dead, and another will take over.
    ~Member();

    [[nodiscard]] Tenure tenure() const { return tenure_; }
    // Whether the first slot that it tried was taken.
    [[nodiscard]] bool met_a_taken_slot() const { return tenure_.slot != first_choice(); }
    MemberStatus status();

    // Frees the slot. The member must hold nothing.
    Result<> leave();
    // Stops all I/O for good, because the member no longer knows what it holds.
    void abandon(const Error& cause);

private:
    [[nodiscard]] uint32_t first_choice() const { return key_ / 2 % setup_.slots.count; }
    Result<uint32_t> count_taken_from(uint32_t first);
    Result<> claim_slot();
    void run();
    void beat();
    Result<> look_at_own_slot(const Disk& disk);
    Result<> renew();
    Result<> reclaim();
    Result<> lose_slot(const Claim& claim);
    [[nodiscard]] bool is_ours(const Claim& claim) const;
    [[nodiscard]] Terms heartbeat_terms(Duration patience) const;
    void enter(LeaseState state, std::string reason);
    void tend_paths();
    Result<> unregister_everywhere();

    const Disk disk_;
    Lun& lun_;
    Runtime& runtime_;
    const Setup setup_;
    const uint64_t key_;
    Tenure tenure_;
    std::optional<Record> last_stamp_;  // if the last heartbeat was acknowledged

    std::mutex mutex_;
    MemberStatus status_;

    Event stopping_;
    Event stopped_;
    bool is_beating_ = false;
};

}  // namespace vmfs
