// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/probe.h"

#include "lun/finder.h"
#include "lun/reservations.h"

namespace vmfs {
namespace {

// One attempt on a session that does not hold the reservation under test.
Outcome attempt_from(const Route& route, Lun& lun, const LunCommand& command) {
    Patience patience(lun.runtime(), 5s, 1s);
    return past_unit_attentions([&] { return route->session->execute(command, patience); }).outcome;
}

// A reset ends a reservation, and its holder must hear of that before it writes again, even if
// another session of its host has heard first.
Result<> probe_news_of_reset(Lun& lun, const Route& rival) {
    const Buffer sector(lun.info().sector_size);
    const auto reservation = TRY(Reservation::take(lun, lun.bounded()));
    const Outcome reset = attempt_from(rival, lun, {Op::reset});
    if (reset == Outcome::unsupported && is_file_id(lun.info().device_id)) return {};
    const bool is_broken = attempt_from(rival, lun, {Op::reserve}) == Outcome::good;
    attempt_from(rival, lun, {Op::release});
    if (!is_broken) {
        return fail(Code::unsupported,
                    "LOGICAL UNIT RESET does not end a SCSI reservation on it, so a dead host's "
                    "would stay");
    }
    const auto unaware = reservation->read(probe_offset, sector);
    if (failed_with(unaware, Code::contended)) return {};
    TRY(Result<>(unaware));
    return fail(
        Code::unsupported,
        "locking by reservation is not safe on it: when a reset ends a reservation, another "
        "session of the same host can take the unit attention that tells its holder, as on "
        "Linux LIO");
}

}  // namespace

Result<> probe_compare_and_write(Lun& lun, uint64_t offset) {
    const size_t sector = lun.info().sector_size;
    const Buffer pair(2 * sector);
    const Buffer original(sector);
    const Buffer found(sector);
    TRY(lun.read(offset, original, lun.bounded()));

    // Swaps in the original with one byte changed, expecting a sector that is right or not.
    std::string why = "it gives wrong results";
    const auto swap_works = [&](bool right) -> Result<bool> {
        std::ranges::copy(original.bytes(), pair.data());
        std::ranges::copy(original.bytes(), pair.data() + sector);
        if (!right) pair.data()[sector - 1] ^= 1;
        pair.data()[sector] ^= 1;
        const auto answer =
            lun.run({Op::compare_and_write, offset, pair, lun.info().has_fua}, lun.bounded());
        if (failed_with(answer, Code::unsupported) || failed_with(answer, Code::io)) {
            why = answer.error().code == Code::io ? "the array fails it" : "the array refuses it";
            return false;
        }
        const Outcome outcome = TRY(Result<Lun::Answer>(answer)).outcome;
        TRY(lun.read(offset, found, lun.bounded()));
        if (!same_bytes(found.bytes(), original.bytes())) {
            TRY(lun.write(offset, original, Durability::forced, lun.bounded()));
        }
        return outcome == (right ? Outcome::good : Outcome::miscompare) &&
               same_bytes(found.bytes(), right ? pair.bytes(sector, sector) : original.bytes());
    };
    if (TRY(swap_works(false)) && TRY(swap_works(true))) return {};
    return fail(Code::unsupported, "COMPARE AND WRITE does not work on it: {}", why);
}

Result<> probe_reserve(Lun& lun) {
    const auto refusal = fail(Code::unsupported, "SCSI reservations do not work on it");
    const auto rival = TRY(lun.run({Op::test}, lun.bounded())).route;
    auto reservation = Reservation::take(lun, lun.bounded());
    if (failed_with(reservation, Code::unsupported)) return refusal;
    if (!reservation) return Failure(reservation.error());
    const Outcome while_held = attempt_from(rival, lun, {Op::reserve});
    reservation->reset();
    const Outcome afterwards = attempt_from(rival, lun, {Op::reserve});
    attempt_from(rival, lun, {Op::release});
    const bool excluded = while_held == Outcome::conflict || while_held == Outcome::busy;
    if (!excluded || afterwards != Outcome::good) return refusal;
    return probe_news_of_reset(lun, rival);
}

Result<> probe_persistent_reservations(Lun& lun, uint64_t offset) {
    const Buffer sector(lun.info().sector_size);
    TRY(lun.read(offset, sector, lun.bounded()));
    Terms second = lun.bounded();
    second.use = PathSet::Use::reserving;
    const auto ours = TRY(lun.run({Op::test}, lun.bounded())).route;
    const auto victim = TRY(lun.run({Op::test}, second)).route;
    const uint64_t key = lun.runtime().random() | 1;
    const uint64_t victim_key = key ^ 2;

    const auto good = [&](const Route& route, const LunCommand& command) {
        return attempt_from(route, lun, command) == Outcome::good;
    };
    const LunCommand rewrite{Op::write, offset, sector};
    const bool works =
        good(ours, {.op = Op::register_key, .key = key}) &&
        good(ours, {.op = Op::reserve_for_registrants, .key = key}) &&
        good(victim, {.op = Op::register_key, .key = victim_key}) &&
        good(victim, {.op = Op::reserve_for_registrants, .key = victim_key}) &&
        good(victim, rewrite) &&
        good(ours, {.op = Op::preempt_and_abort, .key = key, .victim_key = victim_key}) &&
        attempt_from(victim, lun, rewrite) == Outcome::conflict && good(ours, rewrite);
    good(victim, {Op::register_key});
    good(ours, {Op::register_key});
    // The reservation must end with its last registration.
    if (works && good(victim, rewrite)) return {};
    // Where it does not, the LUN would stay shut.
    if (good(ours, {.op = Op::register_key, .key = key}))
        good(ours, {.op = Op::clear_keys, .key = key});
    return fail(Code::unsupported, "persistent reservations do not work on it, so it cannot fence");
}

Result<bool> probe_array_fencing(Lun& lun, uint64_t offset) {
    const auto works = probe_persistent_reservations(lun, offset);
    if (works) return false;
    lun.paths().nexuses().name_each_session(true);
    if (probe_persistent_reservations(lun, offset)) return true;
    // The target may admit no other name.
    lun.paths().nexuses().name_each_session(false);
    return Failure(works.error());
}

}  // namespace vmfs
