// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/watcher.h"

#include "base/safety.h"

namespace vmfs {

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
    const uint64_t connections = disk_.lun().paths().connections_here();
    const auto known = memory_.find(slot);
    if (known != memory_.end() && known->second.pulse == seen.pulse &&
        known->second.connections == connections) {
        seen.quiet = std::max(sent - known->second.since, 0ns);
    } else {
        memory_[slot] = {seen.pulse, connections, disk_.runtime().now()};
    }
    return seen;
}

Result<Sighting> Watcher::look(uint32_t slot) {
    if (slot >= slots_.count)
        return fail(Code::corrupt, "a lock names slot {}, which does not exist", slot);
    const Instant sent = disk_.runtime().now();
    auto records = TRY(disk_.read_raw(slots_.claim(slot), 2));
    if (!disk_.verify(records[0], Claim::type, slots_.claim(slot))) {
        records[0] = TRY(disk_.read(slots_.claim(slot), Claim::type));
    }
    return note(slot, records[0], records[1], sent);
}

Duration Watcher::takeover_of(const Sighting& sighting) const {
    const Duration linger = std::chrono::milliseconds(sighting.claim.linger_ms);
    return timing_.takeover() + std::min(linger, longest_linger);
}

bool Watcher::is_dead(const Sighting& sighting) const {
    const Duration enough =
        sabotaged(Sabotage::take_over_early) ? timing_.overdue() : takeover_of(sighting);
    return sighting.claim.state == SlotState::active && sighting.quiet >= enough;
}

Result<std::vector<Sighting>> Watcher::look_at_all() {
    const Instant sent = disk_.runtime().now();
    const auto records = TRY(disk_.read_raw(slots_.start, size_t{2} * slots_.count));
    std::vector<Sighting> taken;
    for (uint32_t slot = 0; slot < slots_.count; slot++) {
        const Record& claim = records[size_t{2} * slot];
        const auto seen = disk_.verify(claim, Claim::type, slots_.claim(slot))
                              ? note(slot, claim, records[size_t{2} * slot + 1], sent)
                              : look(slot);
        if (failed_with(seen, Code::corrupt)) continue;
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
        for (MemberReport& report : reports) {
            if (report.liveness == Liveness::silent) {
                const Sighting seen = TRY(look(report.last.slot));
                if (seen.claim.state == SlotState::free) continue;
                if (seen.claim.state != SlotState::active || is_dead(seen)) {
                    report.liveness = Liveness::dead;
                } else if (seen.pulse != report.last.pulse) {
                    report.liveness = Liveness::alive;
                } else {
                    undecided = undecided || seen.quiet < limit;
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
