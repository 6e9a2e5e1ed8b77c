// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/census.h"

#include "base/text.h"
#include "volume/names.h"

namespace vmfs {
namespace {

// Walks the directories until every report has its path.
Result<> name_files(Mount& mount, std::map<VolumeOffset, LockReport>& reports) {
    size_t unnamed = reports.size();
    std::vector<VolumePath> directories(1);
    std::set<VolumeOffset> visited;
    while (unnamed > 0 && !directories.empty()) {
        const VolumePath path = directories.back();
        directories.pop_back();
        auto entries = list_directory(mount, path);
        if (failed_with(entries, Code::not_found) || failed_with(entries, Code::corrupt)) continue;
        for (const DirectoryEntry& entry : TRY(std::move(entries))) {
            if (entry.kind == FileKind::directory && visited.insert(entry.file.address).second) {
                directories.push_back(path.child(entry.name));
            }
            const auto report = reports.find(entry.file.address);
            if (report == reports.end() || !report->second.path.empty()) continue;
            report->second.path = path.child(entry.name).text();
            unnamed--;
        }
    }
    return {};
}

}  // namespace

Result<std::vector<MemberReport>> survey_members(Mount& mount, bool until_certain) {
    bool told = false;
    const Timing& timing = mount.timing;
    return mount.watcher.survey(
        TRY(mount.watcher.look_at_all()), until_certain ? timing.takeover() : timing.overdue(),
        [&](const auto& so_far) {
            for (const MemberReport& report : so_far) {
                if (report.liveness != Liveness::silent || report.last.quiet < timing.overdue() ||
                    std::exchange(told, true))
                    continue;
                mount.notify(fmt::format("{} is silent; watching for {} to see whether it is dead",
                                         report.last.claim.member.text(),
                                         human_duration(timing.takeover())));
            }
            return false;
        });
}

Result<std::vector<MemberReport>> refuse_live_members(
    const Disk& disk, const Superblock& superblock,
    const std::function<void(const std::string&)>& notify) {
    const Timing timing = superblock.timing();
    Watcher watcher(disk, superblock.slot_table(), timing);
    const auto is_alive = [](const MemberReport& report) {
        return report.liveness == Liveness::alive;
    };
    bool told = !notify;
    auto members =
        TRY(watcher.survey(TRY(watcher.look_at_all()), timing.takeover(), [&](const auto& so_far) {
            if (so_far.front().last.quiet >= timing.overdue() && !std::exchange(told, true)) {
                notify(fmt::format(
                    "waiting up to {} to be sure that the old volume's members are dead",
                    human_duration(timing.takeover())));
            }
            return std::ranges::any_of(so_far, is_alive);
        }));
    if (const auto alive = std::ranges::find_if(members, is_alive); alive != members.end()) {
        return fail(Code::locked, "its volume is in use by a live member, {}; stop that first",
                    alive->last.claim.member.text());
    }
    return members;
}

Result<std::vector<LockReport>> survey_locks(Mount& mount, bool until_certain) {
    std::map<VolumeOffset, LockReport> reports;
    const auto members = TRY(survey_members(mount, until_certain));
    TRY(mount.refresh_layout());
    for (const MemberReport& member : members) {
        const Tenure tenure = member.last.tenure();
        for (const VolumeOffset address :
             TRY(Ledger::read(mount.disk, mount.layout().superblock, tenure))) {
            auto found = mount.disk.read<DiskLock>(address);
            if (failed_with(found, Code::corrupt)) continue;
            const DiskLock lock = TRY(std::move(found));
            if (!lock.is_owned_by(tenure) && !lock.is_shared_by(tenure.slot) &&
                lock.hand_over.from != tenure)
                continue;
            LockReport& report = reports[address];
            report.file = {address};
            report.lock = lock;
            report.holders.push_back(member);
        }
    }
    TRY(name_files(mount, reports));
    std::vector<LockReport> all;
    all.reserve(reports.size());
    for (auto& [address, report] : reports) all.push_back(std::move(report));
    std::ranges::sort(all, {}, &LockReport::path);
    return all;
}

}  // namespace vmfs
