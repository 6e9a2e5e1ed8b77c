// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/watcher.h"

#include "base/safety.h"

namespace vmfs {
namespace {

// From the first of these members to the last silent one that is near it.
uint32_t length_of_row(std::span<const MemberReport> reports) {
    uint32_t length = 1;
    for (const MemberReport& report : reports) {
        const uint32_t distance = report.last.slot - reports.front().last.slot;
        if (distance >= slots_per_row) break;
        if (report.liveness == Liveness::silent) length = std::max(length, distance + 1);
    }
    return length;
}

}  // namespace

std::string_view name_of(Liveness liveness) {
    constexpr std::array names{"alive", "silent", "dead"};
    return names.at(static_cast<size_t>(liveness));
}

Result<Sighting> Watcher::note(uint32_t slot, const Record& claim, const Record& stamp,
                               Instant sent) {
    Sighting seen{slot, TRY(decode<Claim>(claim)), claim};
    // Any change of the stamp counts, so it need not even be valid.
    const Stamp beat = TRY(decode<Stamp>(stamp));
    seen.pulse = seen.claim.nonce ^ beat.nonce ^ crc32c(stamp.bytes);
    seen.stamp_written =
        beat.generation == seen.claim.generation ? beat.written : seen.claim.joined;

    // The quiet runs from after the first read to before the last. A new connection
    // starts it again, since the array may have lost newer stamps with its cache.
    const uint64_t epoch = disk_.lun().paths().ordinary_epoch();
    const auto known = memory_.find(slot);
    Instant since = sent;
    if (known != memory_.end() && known->second.pulse == seen.pulse &&
        known->second.epoch == epoch) {
        since = known->second.since;
        if (!sabotaged(Sabotage::judge_during_outage))
            since = std::max(since, disk_.lun().last_outage());
        seen.quiet = std::max(sent - since, 0ns);
    } else {
        memory_[slot] = {seen.pulse, epoch, disk_.runtime().now()};
    }
    seen.grace = std::max(end_of_grace() - since - timing_.takeover(), 0ns);
    return seen;
}

Instant Watcher::end_of_grace() const {
    const Instant outage = disk_.lun().last_outage();
    if (outage == Instant() || sabotaged(Sabotage::judge_during_outage)) return judges_from_;
    return std::max(judges_from_, outage + timing_.comeback());
}

bool Watcher::has_had_time(Instant start, Duration length) const {
    return disk_.runtime().now() >= std::max(start + length, end_of_grace());
}

Result<Watcher::Row> Watcher::read_row(uint32_t first, uint32_t count) {
    const Instant sent = disk_.runtime().now();
    return Row{first, sent, TRY(disk_.read_raw(slots_.claim(first), size_t{2} * count))};
}

Result<Sighting> Watcher::look_in(const Row& row, uint32_t slot) {
    const size_t at = size_t{2} * (slot - row.first);
    if (disk_.verify(row.records[at], Claim::type, slots_.claim(slot)))
        return note(slot, row.records[at], row.records[at + 1], row.sent);
    const Record claim = TRY(disk_.read(slots_.claim(slot), Claim::type));
    return note(slot, claim, row.records[at + 1], row.sent);
}

Result<Sighting> Watcher::look(uint32_t slot) {
    if (slot >= slots_.count)
        return fail(Code::corrupt, "a lock names slot {}, which does not exist", slot);
    return look_in(TRY(read_row(slot, 1)), slot);
}

Duration Watcher::takeover_of(const Sighting& sighting) const {
    const Duration linger = std::chrono::milliseconds(sighting.claim.linger_ms);
    return timing_.takeover() + std::max(std::min(linger, longest_linger), sighting.grace);
}

bool Watcher::is_dead(const Sighting& sighting) const {
    const Duration enough =
        sabotaged(Sabotage::take_over_early) ? timing_.overdue() : takeover_of(sighting);
    return sighting.claim.state == SlotState::active && sighting.quiet >= enough;
}

Result<std::vector<Sighting>> Watcher::look_at_row(uint32_t first, uint32_t count,
                                                   IfDamaged if_damaged) {
    const Row row = TRY(read_row(first, count));
    std::vector<Sighting> taken;
    for (uint32_t slot = first; slot < first + count; slot++) {
        const auto seen = look_in(row, slot);
        if (failed_with(seen, Code::corrupt) && if_damaged == IfDamaged::pass_over) continue;
        if (TRY(Result<Sighting>(seen)).claim.state != SlotState::free) taken.push_back(*seen);
    }
    return taken;
}

Result<std::vector<MemberReport>> Watcher::survey(
    const std::vector<Sighting>& members, Duration limit,
    const std::function<bool(const std::vector<MemberReport>&)>& enough) {
    std::vector<MemberReport> reports;
    reports.reserve(members.size());
    for (const Sighting& seen : members) reports.push_back({seen});
    while (true) {
        bool undecided = false;
        std::vector<MemberReport> remaining;
        Row row;
        for (size_t index = 0; index < reports.size(); index++) {
            MemberReport& report = reports[index];
            if (report.liveness == Liveness::silent) {
                const uint32_t slot = report.last.slot;
                if (!row.has(slot))
                    row = TRY(read_row(slot, length_of_row(std::span(reports).subspan(index))));
                const Sighting seen = TRY(look_in(row, slot));
                if (seen.claim.state == SlotState::free) continue;
                if (seen.claim.state != SlotState::active || is_dead(seen)) {
                    report.liveness = Liveness::dead;
                } else if (seen.pulse != report.last.pulse) {
                    report.liveness = Liveness::alive;
                } else {
                    const Duration grace = limit >= timing_.takeover() ? seen.grace : 0s;
                    undecided = undecided || seen.quiet < limit + grace;
                }
                report.last = seen;
            }
            remaining.push_back(report);
        }
        reports = std::move(remaining);
        if (!undecided || (enough && enough(reports))) return reports;
        disk_.runtime().sleep(timing_.poll());
    }
}

}  // namespace vmfs
