// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/reservations.h"

#include "base/safety.h"

namespace vmfs {

Result<std::unique_ptr<Reservation>> Reservation::take(Lun& lun, Terms terms) {
    // The heartbeat sends one command at a time, and must wait for no other work.
    if (terms.use != PathSet::Use::heartbeat) terms.use = PathSet::Use::reserving;
    std::unique_lock turn(lun.paths().reservation_turn(terms.use));
    auto answer = TRY(lun.run({Op::reserve}, terms));
    return std::make_unique<Reservation>(lun, terms, std::move(turn), std::move(answer.route));
}

Reservation::Reservation(Lun& lun, const Terms& terms, std::unique_lock<TaskMutex> turn,
                         Route route)
    : lun_(lun),
      terms_(terms),
      turn_(std::move(turn)),
      route_(std::move(route)),
      send_by_(lun.runtime().now() + lun.timing().break_reservation_after) {}

Reservation::~Reservation() {
    Patience patience(lun_.runtime(), lun_.timing().landing_bound, lun_.timing().tick);
    const Reply reply = past_unit_attentions([&] {
        Reply attempt = route_->session->execute({Op::release}, patience);
        lun_.paths().report(route_, attempt);
        return attempt;
    });
    // Most targets then drop the reservation; on the others, a member breaks it.
    if (!reply.good()) route_->session->cut();
    lun_.paths().nexuses().set_may_hold_reservation(*route_, !reply.good());
}

Result<> Reservation::once(LunCommand command) {
    if (terms_.leased) command.lease = &lun_.lease();
    const bool is_careless =
        sabotaged(Sabotage::retry_inside_reservation) && command.op != Op::read;
    if (!is_careless) command.send_by = send_by_;
    command.needs_known_device = !is_careless;
    if (command.op != Op::read) command.abort_time = terms_.patience;
    Patience patience(lun_.runtime(), std::min(terms_.patience, lun_.timing().declare_lost_after),
                      lun_.timing().tick);
    Reply reply = route_->session->execute(command, patience);
    if (is_careless && reply.outcome == Outcome::unit_attention) {
        reply = route_->session->execute(command, patience);
    }
    if (reply.good()) return {};
    lun_.paths().report(route_, reply);
    if (!trouble_of(reply.outcome) && reply.outcome != Outcome::miscompare)
        return lun_.error_for(reply);
    if (reply.outcome == Outcome::lost && command.op == Op::write) lun_.quarantine(route_);
    RARE("a critical section is interrupted");
    return fail(Code::contended, "{}: a reservation ended early: {}", lun_.name(), reply.detail);
}

Result<> Reservation::read(uint64_t offset, IoVector data) {
    return once({Op::read, offset, data});
}

Result<> Reservation::write(uint64_t offset, IoVector data) {
    const bool fua = lun_.info().has_fua;
    TRY(once({Op::write, offset, data, fua}));
    return fua ? Result<>() : once({Op::flush});
}

// Linux LIO tells of a reset once for each initiator name, so another process of this host may get
// the news that our reservation has ended. A write that compares first is safe without it.
Result<> Reservation::replace(uint64_t offset, IoVector both) {
    const size_t sector = both.size() / 2;
    if (lun_.info().vendor != "LIO-ORG") return write(offset, both.slice(sector, sector));
    const bool fua = lun_.info().has_fua;
    const auto swapped = once({Op::compare_and_write, offset, both, fua});
    if (failed_with(swapped, Code::unsupported)) {
        return fail(
            Code::unsupported,
            "{} is on Linux LIO, where locking by reservation is safe only with COMPARE AND "
            "WRITE; set emulate_caw=1 on the target",
            lun_.name());
    }
    return !swapped || fua ? swapped : once({Op::flush});
}

Result<std::set<uint64_t>> registered_keys(Lun& lun, const Terms& terms) {
    constexpr size_t header = 8;
    const Buffer list(0xfff8);  // the most that the command can return
    TRY(lun.run({.op = Op::read_keys, .data = list}, terms));
    const size_t end = header + load_be<uint32_t>(list.bytes(), 4);

    if (end > list.size())
        return fail(Code::too_large, "{} has too many registrations", lun.name());
    std::set<uint64_t> keys;
    for (size_t at = header; at + 8 <= end; at += 8)
        keys.insert(load_be<uint64_t>(list.bytes(), at));
    return keys;
}

Result<bool> is_registered(Lun& lun, uint64_t key, const Terms& terms) {
    return TRY(registered_keys(lun, terms)).contains(key);
}

Result<> evict_everybody(Lun& lun, const Terms& terms) {
    const auto keys = TRY(registered_keys(lun, terms));
    if (keys.empty()) return {};
    lun.use_array_fencing(lun.runtime().random() | 1);
    for (const uint64_t key : keys) TRY(evict_registrant(lun, key, terms));
    return unregister(lun, terms);
}

Result<> evict_registrant(Lun& lun, uint64_t key, const Terms& terms) {
    // Preempting a key that has just gone is a conflict for ever, so each attempt is short.
    Terms brief = terms;
    brief.patience = std::min(terms.patience, lun.timing().landing_bound);
    Patience patience(lun.runtime(), terms.patience, lun.timing().landing_bound);
    while (TRY(is_registered(lun, key, terms))) {
        RARE("the array evicts a dead member");
        const auto evicted = lun.run(
            {.op = Op::preempt_and_abort, .key = lun.fencing_key(), .victim_key = key}, brief);
        if (evicted) break;
        if (!failed_with(evicted, Code::timed_out) || patience.exhausted()) {
            return Failure(evicted.error());
        }
    }
    return {};
}

Result<> keep_reservation(Lun& lun, Terms terms) {
    if (TRY(is_registered(lun, keeper_key, terms))) return {};
    terms.use = PathSet::Use::keeper;
    lun.paths().nexuses().retire(
        TRY(lun.run({.op = Op::register_key, .key = keeper_key}, terms)).route);
    return {};
}

Result<> unregister(Lun& lun, const Terms& terms) {
    const uint64_t key = lun.fencing_key();
    // Preempting one's own key removes it from every other session. Whoever takes over from us will
    // then find no key to preempt, so their commands must end too.
    const auto answer =
        TRY(lun.run({.op = Op::preempt_and_abort, .key = key, .victim_key = key}, terms));
    lun.use_array_fencing(0);
    Patience patience = lun.patience(terms.patience);
    const Reply reply = past_unit_attentions([&] {
        return answer.route->session->execute({.op = Op::register_key, .needs_known_device = true},
                                              patience);
    });
    if (!reply.good()) return lun.error_for(reply);
    return {};
}

}  // namespace vmfs
