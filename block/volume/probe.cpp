// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/probe.h"

#include "base/units.h"
#include "lun/reservations.h"

namespace vmfs {
namespace {

constexpr uint64_t probe_offset = 128 * KiB;  // a volume keeps nothing there

// One attempt on a session that does not hold the reservation under test.
Outcome attempt_from(const PathSet::Route& route, Lun& lun, const LunCommand& command) {
    Patience patience(lun.runtime(), 5s, 1s);
    return past_unit_attentions([&] { return route.session->execute(command, patience); }).outcome;
}

}  // namespace

Result<> probe_compare_and_write(Lun& lun) {
    const size_t sector = lun.info().sector_size;
    const Buffer pair(2 * sector);
    const Buffer original(sector);
    const Buffer found(sector);
    TRY(lun.read(probe_offset, original, lun.bounded()));

    // Swaps in the original with one byte changed, expecting a sector that is right or not.
    const auto swap_works = [&](bool right) -> Result<bool> {
        std::ranges::copy(original.bytes(), pair.data());
        std::ranges::copy(original.bytes(), pair.data() + sector);
        if (!right) pair.data()[sector - 1] ^= 1;
        pair.data()[sector] ^= 1;
        const auto answer =
            lun.run({Op::compare_and_write, probe_offset, pair, lun.info().has_fua}, lun.bounded());
        if (failed_with(answer, Code::unsupported) || failed_with(answer, Code::io)) return false;
        const Outcome outcome = TRY(Result<Lun::Answer>(answer)).outcome;
        TRY(lun.read(probe_offset, found, lun.bounded()));
        if (!same_bytes(found.bytes(), original.bytes())) {
            TRY(lun.write(probe_offset, original, Durability::forced, lun.bounded()));
        }
        return outcome == (right ? Outcome::good : Outcome::miscompare) &&
               same_bytes(found.bytes(), right ? pair.bytes(sector, sector) : original.bytes());
    };
    if (TRY(swap_works(false)) && TRY(swap_works(true))) return {};
    return fail(Code::unsupported, "COMPARE AND WRITE does not work on it");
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
    return {};
}

Result<> probe_persistent_reservations(Lun& lun) {
    const Buffer sector(lun.info().sector_size);
    TRY(lun.read(probe_offset, sector, lun.bounded()));
    Terms second = lun.bounded();
    second.use = PathSet::Use::reserving;
    const auto ours = TRY(lun.run({Op::test}, lun.bounded())).route;
    const auto victim = TRY(lun.run({Op::test}, second)).route;
    const uint64_t key = lun.runtime().random() | 1;
    const uint64_t victim_key = key ^ 2;

    const auto good = [&](const PathSet::Route& route, const LunCommand& command) {
        return attempt_from(route, lun, command) == Outcome::good;
    };
    const LunCommand rewrite{Op::write, probe_offset, sector};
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
    return fail(Code::unsupported, "persistent reservations do not work on it, so it cannot fence");
}

}  // namespace vmfs
