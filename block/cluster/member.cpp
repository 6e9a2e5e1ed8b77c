// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/member.h"

#include "base/safety.h"
#include "cluster/critical_section.h"
#include "lun/reservations.h"

namespace vmfs {

std::string_view name_of(LeaseState state) {
    constexpr std::array names{"live", "fenced", "stale", "lost"};
    return names.at(static_cast<size_t>(state));
}

Member::Member(const Disk& disk, Setup setup)
    : disk_(disk),
      lun_(disk.lun()),
      runtime_(disk.runtime()),
      setup_(std::move(setup)),
      key_(runtime_.random() | 1),
      stopping_(runtime_),
      stopped_(runtime_) {}

Member::~Member() {
    stopping_.set();
    if (is_beating_) stopped_.wait();
}

Result<std::unique_ptr<Member>> Member::join(const Disk& disk, Setup setup) {
    auto member = std::make_unique<Member>(disk, std::move(setup));
    if (member->setup_.fencing == Fencing::array) disk.lun().use_array_fencing(member->key_);
    // On the heartbeat's loop, so that it has logged in before the lease begins to run.
    const auto claimed =
        run_on(disk.runtime(), member->setup_.loop, [&] { return member->claim_slot(); });
    if (!claimed) {
        disk.lun().paths().cut_sessions(&Session::cut, &member->setup_.loop);
        return Failure(claimed.error());
    }

    member->is_beating_ = true;
    member->setup_.loop.spawn([self = member.get()] { self->run(); });
    return member;
}

bool Member::is_ours(const Claim& claim) const {
    return claim.state == SlotState::active && claim.key == key_;
}

// How many slots from this one on are taken, as far as one command shows.
Result<uint32_t> Member::count_taken_from(uint32_t first) {
    const SlotTable& slots = setup_.slots;
    const uint32_t count = std::min(slots_per_row, slots.count - first);
    const auto records = TRY(disk_.read_raw(slots.claim(first), size_t{2} * count));
    for (uint32_t taken = 0; taken < count; taken++) {
        const auto claim = decode<Claim>(records[size_t{2} * taken]);
        if (!claim || claim->state == SlotState::free) return taken;
    }
    return count;
}

Result<> Member::claim_slot() {
    const SlotTable& slots = setup_.slots;
    for (uint32_t step = 0; step < slots.count; step++) {
        const uint32_t slot = (first_choice() + step) % slots.count;
        Instant sent = runtime_.now();
        const auto claim = update_record<Claim>(disk_, slots.claim(slot), [&](Claim& found) {
            if (found.state != SlotState::free) return false;
            sent = runtime_.now();
            found = {.state = SlotState::active,
                     .generation = found.generation + 1,
                     .key = key_,
                     .joined = runtime_.wall_clock(),
                     .linger_ms = static_cast<uint32_t>(setup_.linger / 1ms),
                     .member = setup_.name};
            return true;
        });
        if (failed_with(claim, Code::corrupt)) continue;
        if (!is_ours(TRY(Result<Claim>(claim)))) {
            // A row that cannot be read may still have a good slot.
            step += count_taken_from((slot + 1) % slots.count).value_or(0);
            continue;
        }
        tenure_ = {slot, claim->generation};
        lun_.lease().set_expiry(sent + setup_.timing.lease());
        return {};
    }
    return fail(Code::no_space, "all {} heartbeat slots are taken; 'vmfsctl members' shows by whom",
                slots.count);
}

Terms Member::heartbeat_terms(Duration patience) const {
    return {.patience = patience,
            .leased = false,
            .harmless_if_late = true,
            .attempt_limit = 2 * setup_.timing.period};
}

Result<> Member::lose_slot(const Claim& claim) {
    RARE("a member finds its slot taken");
    const auto stale = fail(Code::stale,
                            "this process lost its lease on {}, and another member has taken over "
                            "slot {} (now {}); close the files and open them again",
                            lun_.name(), tenure_.slot, name_of(claim.state));
    lun_.lease().revoke(stale.value());
    return stale;
}

Result<> Member::renew() {
    const Instant sent = runtime_.now();
    const Instant expiry = lun_.lease().expiry();
    const Disk disk = disk_.with(heartbeat_terms(std::max(expiry - sent, setup_.timing.poll())));
    const VolumeOffset address = setup_.slots.stamp(tenure_.slot);
    const Record stamp = disk.sealed(
        encode(Stamp{tenure_.generation, runtime_.random(), runtime_.wall_clock()}), address);
    // It need not be durable: a watcher starts afresh after any loss of the array's cache.
    TRY(lun_.write(address.value, disk.sectors_of({&stamp, 1}), Durability::cached, disk.terms()));

    // Only a stamp that landed within the lease is sure to have been seen by every watcher.
    const Instant landed = runtime_.now();
    if (landed >= expiry && !sabotaged(Sabotage::skip_reclaim)) {
        return fail(Code::timed_out, "a heartbeat came too late");
    }
    lun_.lease().set_expiry(sent + setup_.timing.lease());
    const std::lock_guard lock(mutex_);
    status_.renewals++;
    status_.longest_renewal = std::max(status_.longest_renewal, landed - sent);
    return {};
}

// Changing the claim defeats any takeover that has been decided on but not yet begun.
Result<> Member::reclaim() {
    if (sabotaged(Sabotage::skip_reclaim)) return renew();
    const Disk disk = disk_.with(heartbeat_terms(2 * setup_.timing.period));
    Instant sent;
    const Claim claim =
        TRY(update_record<Claim>(disk, setup_.slots.claim(tenure_.slot), [&](Claim& found) {
            sent = runtime_.now();
            return is_ours(found);
        }));
    if (!is_ours(claim)) return lose_slot(claim);
    RARE("a member reclaims its slot");
    lun_.lease().set_expiry(sent + setup_.timing.lease());
    return {};
}

void Member::run() {
    const size_t paths = lun_.paths().count();
    TaskGroup tending(runtime_, paths);
    for (size_t path = 0; path < paths && paths > 1; path++) {
        (void)tending.start([this, path] {
            tend_path(path);
            return Result<>();
        });
    }
    beat();
    (void)tending.wait();
    for (size_t part = 0; part < lun_.part_count(); part++)
        lun_.part(part).paths().cut_sessions(&Session::cut, &runtime_.current_loop());
    stopped_.set();
}

void Member::beat() {
    const Timing& timing = setup_.timing;
    Lease& lease = lun_.lease();
    Result<> last;
    const auto due = [&] { return lease.expiry() - timing.lease() + timing.period; };
    Instant next = due();
    while (!stopping_.wait(next) && lease.not_revoked()) {
        if (lease.valid()) {
            last = renew();
        } else {
            enter(LeaseState::fenced, last ? "the process did not run" : last.error().message);
            last = reclaim();
        }
        if (lease.valid()) enter(LeaseState::live, "");
        next = last ? due() : runtime_.now() + timing.poll();
        if (status().state == LeaseState::live) next = std::min(next, lease.expiry());
    }
    if (const auto ended = lease.not_revoked(); !ended && ended.error().code != Code::cancelled) {
        const bool lost = ended.error().code == Code::device_lost;
        enter(lost ? LeaseState::lost : LeaseState::stale, ended.error().message);
    }
}

void Member::tend_path(size_t path) {
    while (!stopping_.wait(runtime_.now() + setup_.timing.period) && lun_.lease().not_revoked()) {
        for (size_t part = 0; part < lun_.part_count(); part++) {
            Patience patience(runtime_, setup_.timing.lease(), lun_.timing().tick);
            PathSet& paths = lun_.part(part).paths();
            if (path < paths.count()) paths.probe(path, patience);
        }
    }
}

void Member::enter(LeaseState state, std::string reason) {
    std::unique_lock lock(mutex_);
    if (status_.state == state || status_.state >= LeaseState::stale) return;
    status_.state = state;
    status_.reason = std::move(reason);
    if (state == LeaseState::fenced) status_.lapses++;
    const MemberStatus status = status_;
    lock.unlock();
    lun_.set_fenced(state != LeaseState::live);
    if (setup_.listener) setup_.listener(status);
}

MemberStatus Member::status() {
    const std::lock_guard lock(mutex_);
    return status_;
}

void Member::abandon(const Error& cause) {
    if (!lun_.lease().not_revoked()) return;
    RARE("a member gives up its slot");
    const Error stale{Code::stale, fmt::format("this process has stopped using {}, because {}",
                                               lun_.name(), cause.message)};
    lun_.lease().revoke(stale);
    enter(LeaseState::stale, stale.message);
}

Result<> Member::leave() {
    TRY(update_record<Claim>(disk_, setup_.slots.claim(tenure_.slot), [&](Claim& found) {
        if (!is_ours(found)) return false;
        // From here on the slot may be somebody else's, so there are no more heartbeats.
        stopping_.set();
        found = {.generation = found.generation};
        return true;
    }));
    if (setup_.fencing == Fencing::array) {
        stopped_.wait();  // or a path's probe could register again
        // The head comes last, since it makes all of them forget the key.
        for (size_t part = lun_.part_count(); part-- > 0;)
            TRY(unregister(lun_.part(part), heartbeat_terms(setup_.timing.period)));
    }
    return {};
}

}  // namespace vmfs
