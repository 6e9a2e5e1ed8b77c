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
    // On the heartbeat's lane, so that it has logged in before the lease begins to run.
    const auto claimed =
        run_on(disk.runtime(), member->setup_.loop, [&] { return member->claim_slot(); });
    if (!claimed) {
        (void)member->unregister_everywhere();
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
    // No later lock is to wait for a login.
    for (size_t part = 0; disk_.locking() == Locking::reserve && part < lun_.part_count(); part++)
        TRY(lun_.part(part).run({Op::test},
                                {.patience = Patience::endless, .use = PathSet::Use::reserving}));

    const Disk disk = disk_.with({.patience = Patience::endless, .use = PathSet::Use::heartbeat});
    const SlotTable& slots = setup_.slots;
    for (uint32_t step = 0; step < slots.count; step++) {
        const uint32_t slot = (first_choice() + step) % slots.count;
        Instant sent = runtime_.now();
        const auto claim = update_record<Claim>(disk, slots.claim(slot), [&](Claim& found) {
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
        lun_.lease().renew(sent, setup_.timing.lease());
        return {};
    }
    return fail(Code::no_space, "all {} heartbeat slots are taken; 'vmfsctl members' shows by whom",
                slots.count);
}

Terms Member::heartbeat_terms(Duration patience) const {
    return {.patience = patience,
            .leased = false,
            .harmless_if_late = true,
            .attempt_limit = 2 * setup_.timing.period,
            .use = PathSet::Use::heartbeat};
}

Result<> Member::lose_slot(const Claim& claim) {
    RARE("a member finds its slot taken");
    const auto stale = fail(Code::stale,
                            "this process lost its lease on {}, and another member has taken over "
                            "slot {} (now {}); close the files and open them again",
                            lun_.name(), tenure_.slot, name_of(claim.state));
    lun_.lease().revoke(stale.value());
    (void)unregister_everywhere();
    return stale;
}

// Some arrays give no news of another device behind the LUN's number. It would lack our claim, and
// an array's copy of the volume would lack our last stamp.
Result<> Member::look_at_own_slot(const Disk& disk) {
    const VolumeOffset address = setup_.slots.claim(tenure_.slot);
    const auto stamp = std::exchange(last_stamp_, std::nullopt);
    auto slot = TRY(disk.read_raw(address, 2));
    const auto claim_in_slot = [&] {
        return disk.verify(slot[0], Claim::type, address).and_then([&] {
            return decode<Claim>(slot[0]);
        });
    };
    auto claim = claim_in_slot();
    if (claim && is_ours(*claim) && (!stamp || slot[1] == *stamp)) return {};

    lun_.paths().doubt_device();
    if (stamp && slot[1] != *stamp) lun_.paths().doubt_cache();
    slot = TRY(disk.read_raw(address, 2));
    claim = claim_in_slot();
    // A damaged claim still stands for us (safety rule 13).
    if (!claim || is_ours(*claim) || stopping_.is_set()) return {};
    return lose_slot(*claim);
}

Result<> Member::renew() {
    const Instant expiry = lun_.lease().expiry();
    const auto until_expiry = [&] {
        return disk_.with(heartbeat_terms(std::max(expiry - runtime_.now(), setup_.timing.poll())));
    };
    if (!sabotaged(Sabotage::skip_reclaim)) TRY(look_at_own_slot(until_expiry()));
    if (stopping_.is_set()) return {};

    const Instant sent = runtime_.now();
    const Disk disk = until_expiry();
    const VolumeOffset address = setup_.slots.stamp(tenure_.slot);
    const Record stamp = disk.sealed(
        encode(Stamp{tenure_.generation, runtime_.random(), runtime_.wall_clock()}), address);
    // It need not be durable: a watcher starts afresh after any loss of the array's cache.
    TRY(lun_.write(address.value, disk.sectors_of({&stamp, 1}), Durability::cached, disk.terms()));
    last_stamp_ = stamp;

    // Only a stamp that landed within the lease is sure to have been seen by every watcher.
    const Instant landed = runtime_.now();
    if (landed >= expiry && !sabotaged(Sabotage::skip_reclaim)) {
        return fail(Code::timed_out, "a heartbeat came too late");
    }
    lun_.lease().renew(sent, setup_.timing.lease());
    const std::lock_guard lock(mutex_);
    status_.renewals++;
    status_.longest_renewal = std::max(status_.longest_renewal, landed - sent);
    return {};
}

// Changing the claim defeats any takeover that has been decided on but not yet begun.
Result<> Member::reclaim() {
    if (sabotaged(Sabotage::skip_reclaim)) return renew();
    // Long enough for a login that has to queue behind those of all other members.
    const Disk disk =
        disk_.with(heartbeat_terms(std::max<Duration>(2 * setup_.timing.period, 40s)));
    Instant sent;
    const Claim claim =
        TRY(update_record<Claim>(disk, setup_.slots.claim(tenure_.slot), [&](Claim& found) {
            sent = runtime_.now();
            return is_ours(found);
        }));
    if (!is_ours(claim)) return lose_slot(claim);
    RARE("a member reclaims its slot");
    lun_.lease().renew(sent, setup_.timing.lease());
    return {};
}

void Member::run() {
    TaskGroup tending(runtime_, 1);
    (void)tending.start([this] {
        tend_paths();
        return Result<>();
    });
    beat();
    (void)tending.wait();
    if (status().state == LeaseState::stale) {
        lun_.tend();  // its lost writes should end before they can meet the takeover's
        lun_.log_out();
    }
    stopped_.set();
}

void Member::beat() {
    const Timing& timing = setup_.timing;
    Lease& lease = lun_.lease();
    Result<> last;
    const auto due = [&] { return lease.renewed() + timing.period; };
    Instant next = due();
    while (!stopping_.wait(next) && lease.not_revoked()) {
        if (lease.valid()) {
            last = renew();
        } else {
            if (!failed_with(last, Code::device_lost))
                enter(LeaseState::fenced, last ? "the process did not run" : last.error().message);
            last = reclaim();
        }
        if (!last) {
            lease.explain(last.error());
            lun_.note_outage();
        }
        if (lease.valid()) {
            enter(LeaseState::live, "");
        } else if (failed_with(last, Code::device_lost)) {
            enter(LeaseState::lost, last.error().message);
        }
        const bool is_live = status().state == LeaseState::live;
        next = last ? due()
                    : runtime_.now() +
                          (is_live ? timing.poll() : runtime_.jittered(timing.period / 3));
        if (is_live) next = std::min(next, lease.expiry());
    }
    if (const auto ended = lease.not_revoked(); !ended && ended.error().code != Code::cancelled)
        enter(LeaseState::stale, ended.error().message);
}

void Member::tend_paths() {
    while (!stopping_.wait(runtime_.now() + runtime_.jittered(lun_.timing().tick)) &&
           lun_.lease().not_revoked())
        lun_.tend();
}

void Member::enter(LeaseState state, std::string reason) {
    std::unique_lock lock(mutex_);
    if (status_.state == LeaseState::stale) return;
    status_.reason = std::move(reason);
    const LeaseState before = std::exchange(status_.state, state);
    if (before == state) return;
    if (before == LeaseState::live && state != LeaseState::stale) status_.lapses++;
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
    // Or the background work could register again.
    if (setup_.fencing == Fencing::array) stopped_.wait();
    return unregister_everywhere();
}

Result<> Member::unregister_everywhere() {
    if (setup_.fencing != Fencing::array) return {};
    const Terms terms = heartbeat_terms(std::max<Duration>(setup_.timing.period, 3s));
    Result<> outcome;
    // The head comes last, since it makes all of them forget the key.
    for (size_t number = lun_.part_count(); number-- > 0;) {
        Lun& part = lun_.part(number);
        const auto done = is_registered(part, key_, terms).and_then([&](bool is_there) {
            return is_there ? unregister(part, terms) : Result<>();
        });
        if (outcome) outcome = done;
    }
    lun_.use_array_fencing(0);
    return outcome;
}

}  // namespace vmfs
