// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/check.h"

#include <set>

#include "cluster/critical_section.h"
#include "volume/recovery.h"
#include "volume/scan.h"

namespace vmfs {
namespace {

Result<> take_volume_lock(Mount& mount) {
    const VolumeOffset address = mount.layout().superblock.volume_lock();
    if (failed_with(mount.disk.read<DiskLock>(address), Code::corrupt)) {
        TRY(mount.disk.write(std::array{mount.disk.sealed(encode(DiskLock{}), address)}));
    }
    const DiskLock lock =
        TRY(update_record<DiskLock>(mount.disk, address, [&](DiskLock& found) -> Result<bool> {
            if (found.is_owned_by(mount.tenure()) ||
                (found.owner && !TRY(mount.recovery->settle(found.owner))))
                return false;
            found.take(mount.tenure(), LockPurpose::transaction);
            return true;
        }));
    if (!lock.is_owned_by(mount.tenure())) return fail(Code::locked, "another repair is under way");
    return {};
}

Result<> refuse_other_members(Mount& mount) {
    for (const Sighting& other : TRY(mount.watcher.look_at_all())) {
        if (other.tenure() == mount.tenure()) continue;
        return fail(Code::locked, "a repair needs the volume to itself, and {} is using it",
                    other.claim.member.text());
    }
    return {};
}

Result<CheckReport> repair_alone(Mount& mount,
                                 const std::function<void(const Finding&)>& announce) {
    // One repair can uncover the next: freeing a descriptor leaves its blocks leaked.
    constexpr int most_rounds = 8;
    TRY(refuse_other_members(mount));
    std::vector<Finding> repaired;
    for (int round = 0;; round++) {
        CheckReport report = TRY(scan_volume(mount));
        std::vector<Finding> due;
        std::ranges::copy_if(report.problems, std::back_inserter(due),
                             [](const Finding& found) { return found.mend != nullptr; });
        if (due.empty() || round == most_rounds) {
            report.repaired = std::move(repaired);
            return report;
        }
        const auto stage = std::ranges::min(due, {}, &Finding::stage).stage;
        std::erase_if(due, [&](const Finding& found) { return found.stage != stage; });
        for (const Finding& finding : due) announce(finding);
        for (const Finding& finding : due) {
            TRY(finding.mend(mount));
            repaired.push_back(finding);
            mount.service.note_progress();
        }
    }
}

}  // namespace

Result<CheckReport> check_volume(Mount& mount) {
    constexpr int scans = 3;
    CheckReport report = TRY(scan_volume(mount));
    for (int scan = 1; scan < scans && !report.problems.empty(); scan++) {
        std::set<std::pair<std::string, uint64_t>> earlier;
        for (const Finding& finding : report.problems)
            earlier.emplace(finding.problem, finding.witness);
        mount.runtime.sleep(20ms);
        report = TRY(scan_volume(mount));
        std::erase_if(report.problems, [&](const Finding& found) {
            return !earlier.contains({found.problem, found.witness});
        });
    }
    return report;
}

Result<CheckReport> repair_volume(Mount& mount,
                                  const std::function<void(const Finding&)>& announce) {
    TRY(mount.recovery->recover_all());
    TRY(refuse_other_members(mount));
    TRY(mount.join());
    TRY(take_volume_lock(mount));
    auto report = repair_alone(mount, announce);
    TRY(mount.vital(update_record<DiskLock>(mount.disk, mount.layout().superblock.volume_lock(),
                                            [&](DiskLock& lock) {
                                                if (!lock.is_owned_by(mount.tenure())) return false;
                                                lock.set_free();
                                                return true;
                                            })));
    return report;
}

}  // namespace vmfs
