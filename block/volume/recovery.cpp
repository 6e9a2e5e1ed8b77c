// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/recovery.h"

#include "base/safety.h"
#include "base/text.h"
#include "cluster/critical_section.h"
#include "lun/reservations.h"
#include "volume/file_locks.h"
#include "volume/file_trim.h"
#include "volume/journal.h"

namespace vmfs {

void Recovery::announce(const Sighting& quiet) {
    if (quiet.quiet < mount_.timing.overdue()) return;
    if (quiet.claim.linger_ms > 0 || quiet.grace > 0s) mount_.service.note_lingering();
    constexpr size_t most_remembered = 2 * size_t{most_slots};
    if (announced_.size() > most_remembered) announced_.clear();
    if (!announced_.emplace(quiet.tenure(), quiet.pulse).second) return;
    mount_.notify(
        fmt::format("waiting up to {} to take over from {}, whose heartbeat has stopped",
                    human_duration(std::max(mount_.watcher.takeover_of(quiet) - quiet.quiet, 0ns)),
                    quiet.claim.member.text()));
}

Result<bool> Recovery::settle(Tenure tenure) {
    const Sighting sighting = TRY(mount_.watcher.look(tenure.slot));
    if (sighting.is_settled(tenure)) return true;
    return settle(sighting);
}

Result<bool> Recovery::settle(const Sighting& sighting, int depth) {
    const Claim& claim = sighting.claim;
    if (sighting.is_settled(sighting.tenure())) return true;
    if (sighting.tenure() == mount_.tenure()) return false;
    if (claim.state == SlotState::active && !mount_.watcher.is_dead(sighting)) {
        announce(sighting);
        return false;
    }
    if (claim.state == SlotState::replaying && claim.replayer != mount_.tenure()) {
        // The first replayer must be unable to come back and write on.
        if (depth == static_cast<int>(most_slots) / 32)
            return fail(Code::corrupt, "slots are replaying each other in a circle");
        const Sighting replayer = TRY(mount_.watcher.look(claim.replayer.slot));
        if (!replayer.is_settled(claim.replayer) && !TRY(settle(replayer, depth + 1))) return false;
        RARE("a second member finishes a replay");
    }
    if (mount_.member() == nullptr) {
        TRY(mount_.join());
        // What it saw before it could write may have been a full pool, and not a death.
        if (claim.state == SlotState::active) return false;
    }
    // All LUNs that it can have written are known by now, since it is dead.
    TRY(mount_.refresh_layout());
    return mount_.vital(replay(sighting));
}

Result<bool> Recovery::replay(const Sighting& dead) {
    const std::unique_lock turn(replaying_);
    const Disk disk = mount_.disk.insisting();
    const auto is_ours = [&](const Claim& claim) {
        return claim.state == SlotState::replaying && claim.replayer == mount_.tenure() &&
               claim.generation == dead.claim.generation;
    };
    // The swap starts from the very claim that was watched, so it fails after a reclaim.
    Claim taken = dead.claim;
    taken.state = SlotState::replaying;
    taken.replayer = mount_.tenure();
    Swap swap = swap_to(disk, dead.claim_image, taken);
    TRY(swap_records(disk, {&swap, 1}));
    if (!swap.done) return false;

    const bool evicts = mount_.layout().superblock.fencing == Fencing::array;
    for (size_t part = 0; evicts && part < disk.lun().part_count(); part++) {
        TRY(keep_reservation(disk.lun().part(part), disk.terms()));
        TRY(evict_registrant(disk.lun().part(part), dead.claim.key, disk.terms()));
    }
    const auto records = TRY(records_to_replay(disk, mount_.layout(), dead.tenure()));
    if (!records.empty()) RARE("a journal is replayed");
    if (!sabotaged(Sabotage::skip_replay)) TRY(disk.write(records));
    TRY(update_record<Claim>(disk, dead.claim_image.address(), [&](Claim& claim) {
        if (!is_ours(claim)) return false;
        claim.state = SlotState::replayed;
        return true;
    }));
    mount_.counters.takeovers++;
    mount_.service.spawn([this, tenure = dead.tenure()] {
        // If this fails, the slot stays as it is, and the next member to meet it goes on.
        (void)clean_up(tenure).and_then([&] { return remove_stray_registrations(); });
    });
    return true;
}

Result<> Recovery::return_file(Tenure dead, VolumeOffset descriptor) {
    const Disk& disk = mount_.disk;
    TRY(mount_.layout().seat_of(Resource::descriptor, descriptor));
    const DiskLock lock =
        TRY(update_record<DiskLock>(disk, descriptor, [&](DiskLock& found) -> Result<bool> {
            const bool marked = found.hand_over && found.hand_over.from == dead;
            const bool shares =
                found.is_shared_by(dead.slot) && !sabotaged(Sabotage::keep_shared_locks);
            if (!marked && !shares) return false;
            // Another member may have finished this clean-up, and the bit may be a newcomer's.
            const Claim claim = TRY(mount_.watcher.look(dead.slot)).claim;
            if (claim.state != SlotState::replayed || claim.generation != dead.generation)
                return false;
            RARE("a dead member's share or mark is cleared");
            if (marked) found.hand_over = {};
            if (shares) found.unshare(dead.slot);
            return true;
        }));

    const auto found = TRY(disk.read<Descriptor>(disk.after(descriptor, 1)));
    const bool unfinished =
        found.kind != FileKind::free && (found.flags != 0 || found.has_spares());
    if (!lock.is_owned_by(dead) && !unfinished) return {};
    TRY(tidy_abandoned({descriptor, found.serial}));
    return {};
}

Result<bool> Recovery::tidy_abandoned(FileId file) {
    const auto held = TRY(mount_.file_locks->acquire_abandoned(file));
    if (!held) return false;
    auto tidied = tidy_file(mount_, *held);
    TRY(mount_.file_locks->release(*held));
    return tidied.map([] { return true; });
}

void Recovery::put_off_deleting(FileId file) {
    // A file that is held is listed already, so this writes nothing and cannot fail.
    if (auto pin = mount_.ledger().pin(file.address)) half_deleted_[file] = std::move(*pin);
}

Result<> Recovery::finish_deleting() {
    for (auto next = half_deleted_.begin(); next != half_deleted_.end();) {
        const FileId file = next->first;
        auto done = read_descriptor(mount_.disk, file).and_then([&](const Descriptor& found) {
            return (found.flags & Descriptor::unlinked) != 0 ? tidy_abandoned(file) : true;
        });
        // What is damaged is left to check.
        if (failed_with(done, Code::not_found) || failed_with(done, Code::corrupt)) done = true;
        next = TRY(std::move(done)) ? half_deleted_.erase(next) : std::next(next);
    }
    return {};
}

Result<> Recovery::clean_up(Tenure dead) {
    TRY(mount_.join());
    const std::unique_lock turn(cleaning_);
    const auto is_due = [&](const Claim& claim) {
        return claim.state == SlotState::replayed && claim.generation == dead.generation;
    };
    if (!is_due(TRY(mount_.watcher.look(dead.slot)).claim)) return {};
    TRY(mount_.refresh_layout());
    for (const VolumeOffset descriptor :
         TRY(Ledger::read(mount_.disk, mount_.layout().superblock, dead))) {
        // A damaged file must not keep the slot, and every other file, for ever.
        auto returned = return_file(dead, descriptor);
        if (!failed_with(returned, Code::corrupt)) TRY(std::move(returned));
    }
    TRY(update_record<Claim>(mount_.disk, mount_.layout().superblock.slot_table().claim(dead.slot),
                             [&](Claim& claim) {
                                 if (!is_due(claim)) return false;
                                 claim = {.generation = claim.generation};
                                 return true;
                             }));
    return {};
}

Result<std::vector<Sighting>> Recovery::recover_all() {
    auto recovered = TRY(recover_among(TRY(mount_.watcher.look_at_all()),
                                       mount_.timing.takeover() + longest_linger));
    TRY(remove_stray_registrations());
    return recovered;
}

Result<> Recovery::remove_stray_registrations() {
    if (mount_.layout().superblock.fencing != Fencing::array || mount_.is_copy()) return {};
    Lun& head = mount_.disk.lun();
    for (size_t part = 0; part < head.part_count(); part++) {
        // In this order, a process that is joining has the longest time to claim its slot.
        const auto registered = TRY(registered_keys(head.part(part), mount_.disk.terms()));
        auto members = mount_.watcher.look_at_all(Watcher::IfDamaged::fail);
        // A damaged claim hides the key of a member that may be alive.
        if (failed_with(members, Code::corrupt)) return {};
        std::set<uint64_t> in_use;
        for (const Sighting& member : TRY(std::move(members))) in_use.insert(member.claim.key);
        for (const uint64_t key : registered) {
            // A member's key is odd.
            if (key % 2 == 0 || key == head.fencing_key() || in_use.contains(key)) continue;
            RARE("a stray registration is removed");
            TRY(mount_.join());
            TRY(keep_reservation(head.part(part), mount_.disk.terms()));
            TRY(evict_registrant(head.part(part), key, mount_.disk.terms()));
        }
    }
    return {};
}

Result<std::vector<Sighting>> Recovery::recover_among(const std::vector<Sighting>& suspects,
                                                      Duration limit) {
    const auto members = TRY(mount_.watcher.survey(suspects, limit, [&](const auto& so_far) {
        for (const MemberReport& report : so_far) {
            if (report.liveness == Liveness::silent) announce(report.last);
        }
        return false;
    }));
    std::vector<Sighting> recovered;
    for (const MemberReport& report : members) {
        if (report.liveness != Liveness::dead) continue;
        const Tenure tenure = report.last.tenure();
        Sighting seen = TRY(mount_.watcher.look(tenure.slot));
        const auto has_returned = [&] {
            return seen.claim.state == SlotState::active && seen.pulse != report.last.pulse;
        };
        while (!has_returned() && !seen.is_settled(tenure) && !TRY(settle(seen))) {
            mount_.runtime.sleep(mount_.timing.poll());
            seen = TRY(mount_.watcher.look(tenure.slot));
        }
        if (has_returned()) continue;
        TRY(clean_up(tenure));
        recovered.push_back(report.last);
    }
    return recovered;
}

}  // namespace vmfs
