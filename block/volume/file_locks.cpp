// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/file_locks.h"

#include "base/safety.h"
#include "base/text.h"
#include "cluster/critical_section.h"
#include "volume/recovery.h"

namespace vmfs {

// What one request has learnt so far.
struct FileLocks::Attempt {
    bool is_clean_up = false;
    std::map<Tenure, uint64_t> first_pulses;
    HandOver unowned_mark;
    uint64_t mark_generation = 0;
    Instant mark_seen;

    // About the last attempt alone.
    bool blocked = false;
    bool blocked_by_lasting = false;
    std::string refusal;
    std::vector<Tenure> to_clean_up;
};

// `is_lasting` is false for a holder that will let go by itself soon.
Result<> FileLocks::judge(const Sighting& holder, bool is_lasting, std::string_view doing,
                          Attempt& state) {
    if (holder.claim.state == SlotState::free) return {};
    if (TRY(mount_.recovery->settle(holder))) {
        // The clean-up comes first, or a reader would leave the file's spare blocks taken.
        if (!state.is_clean_up) state.to_clean_up.push_back(holder.tenure());
        return {};
    }
    state.blocked = true;
    state.blocked_by_lasting = state.blocked_by_lasting || is_lasting;
    if (!is_lasting || holder.claim.state != SlotState::active) return {};
    if (holder.tenure() == mount_.tenure()) {
        state.refusal = fmt::format("is {} by this process, {}", doing, holder.claim.member.text());
    } else if (state.first_pulses.emplace(holder.tenure(), holder.pulse).first->second !=
               holder.pulse) {
        state.refusal = fmt::format("is {} by {}, last heartbeat under {} ago", doing,
                                    holder.claim.member.text(),
                                    human_duration(holder.quiet + mount_.timing.poll()));
    }
    return {};
}

Result<> FileLocks::judge_mark(const LockRequest& request, const HandOver& mark, Attempt& state) {
    const bool both_read = mark.given_up == LockMode::shared && request.mode == LockMode::shared;
    if (!mark || request.activation || both_read) return {};
    if (mark.from) {
        const Sighting source = TRY(mount_.watcher.look(mark.from.slot));
        if (source.tenure() == mark.from && source.claim.state != SlotState::free) {
            state.blocked = state.blocked_by_lasting = true;
            return judge(source, true, "being handed over to a migration's destination", state);
        }
    }
    // The source has gone, and the destination gets as long as a silent member would.
    if (std::exchange(state.unowned_mark, mark) != mark) {
        state.mark_seen = mount_.runtime.now();
        if (!state.is_clean_up) {
            mount_.notify(fmt::format("waiting up to {} for a migration's destination to take {}",
                                      human_duration(mount_.timing.takeover()), request.path));
        }
    }
    if (!mount_.watcher.has_had_time(state.mark_seen, mount_.timing.takeover())) {
        state.blocked = state.blocked_by_lasting = true;
    } else {
        RARE("a hand-over mark expires");
    }
    return {};
}

Result<> FileLocks::judge_holders(const LockRequest& request, const DiskLock& lock,
                                  Attempt& state) {
    if (lock.mode == LockMode::exclusive) {
        const Sighting owner = TRY(mount_.watcher.look(lock.owner.slot));
        // A clean-up leaves the file to whoever else is tidying it.
        const bool lasting = lock.purpose == LockPurpose::open ||
                             (state.is_clean_up && lock.purpose == LockPurpose::tidy);
        if (owner.tenure() == lock.owner) TRY(judge(owner, lasting, "locked", state));
    } else if (lock.mode != request.mode) {
        const auto own = holdings_.find(request.file.address);
        const bool others_here =
            own != holdings_.end() && own->second.locks > (request.upgrade ? 1 : 0);
        for (const uint32_t slot : lock.sharers()) {
            if (slot == mount_.tenure().slot && !others_here) continue;
            TRY(judge(TRY(mount_.watcher.look(slot)), true,
                      lock.mode == LockMode::shared ? "locked for reading"
                                                    : "locked for multi-writer use",
                      state));
        }
    }
    return judge_mark(request, lock.hand_over, state);
}

Result<std::optional<HeldLock>> FileLocks::attempt(const LockRequest& request, Attempt& state) {
    const std::unique_lock turn(turn_);
    const Disk& disk = mount_.disk;
    const VolumeOffset address = request.file.address;
    state.blocked = state.blocked_by_lasting = false;
    state.refusal.clear();
    state.to_clean_up.clear();

    const Record image = TRY(disk.read(address, DiskLock::type));
    DiskLock lock = TRY(decode<DiskLock>(image));
    if (std::exchange(state.mark_generation, lock.generation) != lock.generation &&
        lock.mode == LockMode::free) {
        state.unowned_mark = {};
    }
    TRY(judge_holders(request, lock, state));
    // The swap fails if the lock has changed, so this is still true once we hold it.
    auto descriptor = disk.read<Descriptor>(disk.after(address, 1));
    if (!state.is_clean_up) descriptor = expect_file(descriptor, request.file);
    const Descriptor found = TRY(std::move(descriptor));
    if (state.blocked || !state.to_clean_up.empty()) return std::nullopt;

    auto pin = TRY(mount_.ledger().pin(address));
    if (request.mode == LockMode::exclusive) {
        lock.take(mount_.tenure(),
                  mount_.settings.holds_briefly ? LockPurpose::tidy : request.purpose);
    } else {
        lock.share(mount_.tenure().slot, request.mode);
    }
    if (request.activation || request.mode != LockMode::shared ||
        lock.hand_over.given_up != LockMode::shared) {
        lock.hand_over = {};
    }
    Swap swap = swap_to(disk, image, lock);
    TRY(mount_.vital(swap_records(disk, {&swap, 1})));
    if (!swap.done && request.mode != LockMode::exclusive) {
        // Another sharer may have overwritten a swap that did land.
        const auto now = TRY(mount_.vital(disk.read<DiskLock>(address)));
        swap.done = now.mode == request.mode && now.is_shared_by(mount_.tenure().slot);
    }
    if (!swap.done) return std::nullopt;
    Holding& holding = holdings_[address];
    holding.pin = std::move(pin);
    if (!request.upgrade) holding.locks++;
    return HeldLock{{address, found.serial}, request.mode, lock.generation};
}

// The file's last holder may have given it blocks in a region that is new to us.
Result<HeldLock> FileLocks::with_latest_layout(const HeldLock& held) {
    const auto layout = mount_.refresh_layout();
    if (layout) return held;
    TRY(release(held));
    return Failure(layout.error());
}

Result<HeldLock> FileLocks::acquire(const LockRequest& request) {
    TRY(mount_.join());
    Attempt state;
    Instant blocked_since = forever;
    for (int round = 0;; round++) {
        const Instant began = mount_.runtime.now();
        if (const auto held = TRY(about(request.path, attempt(request, state))))
            return request.upgrade || request.is_new ? *held : with_latest_layout(*held);
        if (!state.refusal.empty()) return fail(Code::locked, "{} {}", request.path, state.refusal);
        for (const Tenure dead : state.to_clean_up) TRY(mount_.recovery->clean_up(dead));
        if (!state.to_clean_up.empty()) continue;
        // Only a holder that has been watched counts as silent, however long an attempt took.
        blocked_since =
            state.blocked_by_lasting ? std::min(blocked_since, mount_.runtime.now()) : forever;
        if (state.blocked_by_lasting && began - blocked_since >= request.longest_wait)
            return fail(Code::owner_silent, "{} is held by a member that is silent", request.path);
        const Duration wait =
            std::min<Duration>(500us * (1 << std::min(round, 16)), mount_.timing.poll());
        mount_.runtime.sleep(mount_.runtime.jittered(wait));
    }
}

Result<std::optional<HeldLock>> FileLocks::acquire_abandoned(FileId file) {
    Attempt state{.is_clean_up = true};
    while (true) {
        const auto held = TRY(attempt({.file = file, .purpose = LockPurpose::tidy}, state));
        if (held) return TRY(with_latest_layout(*held));
        if (state.blocked_by_lasting) return held;
        mount_.runtime.sleep(mount_.runtime.jittered(mount_.timing.poll() / 4));
    }
}

Result<HeldLock> FileLocks::downgrade(const HeldLock& held) {
    const std::unique_lock turn(turn_);
    TRY(mount_.vital(update_record<DiskLock>(mount_.disk, held.file.address, [&](DiskLock& lock) {
        if (!lock.is_owned_by(mount_.tenure())) return false;
        lock.share(mount_.tenure().slot, LockMode::shared);
        return true;
    })));
    return HeldLock{held.file, LockMode::shared};
}

Result<> FileLocks::unlock(const HeldLock& held, bool leave_mark) {
    const std::unique_lock turn(turn_);
    const Tenure us = mount_.tenure();
    Holding& holding = holdings_.at(held.file.address);
    const bool is_last = --holding.locks == 0;
    if (leave_mark) holding.marks++;
    const auto unlocked =
        update_record<DiskLock>(mount_.disk, held.file.address, [&](DiskLock& lock) {
            if (!is_last) return false;
            if (lock.is_owned_by(us)) {
                lock.set_free();
            } else if (lock.is_shared_by(us.slot)) {
                lock.unshare(us.slot);
            } else {
                return false;
            }
            if (holding.marks > 0 && leave_mark) lock.hand_over = {held.mode, us};
            return true;
        });
    forget_if_unused(held.file.address);
    // Nobody can take a damaged lock, so it fails its own file and no more.
    if (failed_with(unlocked, Code::corrupt)) return Failure(unlocked.error());
    TRY(mount_.vital(unlocked));
    return {};
}

Result<> FileLocks::release(const HeldLock& held) {
    return unlock(held, false);
}

Result<> FileLocks::hand_over(const HeldLock& held) {
    return unlock(held, true);
}

Result<> FileLocks::disown_mark(FileId file) {
    const std::unique_lock turn(turn_);
    Result<DiskLock> result;
    if (--holdings_.at(file.address).marks == 0) {
        result = update_record<DiskLock>(mount_.disk, file.address, [&](DiskLock& lock) {
            if (!lock.hand_over || lock.hand_over.from != mount_.tenure()) return false;
            lock.hand_over.from = {};
            lock.generation++;
            return true;
        });
    }
    forget_if_unused(file.address);
    TRY(mount_.vital(result));
    return {};
}

void FileLocks::forget_if_unused(VolumeOffset descriptor) {
    const Holding& holding = holdings_.at(descriptor);
    if (holding.locks == 0 && holding.marks == 0) holdings_.erase(descriptor);
}

}  // namespace vmfs
