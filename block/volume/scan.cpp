// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/scan.h"

#include "volume/journal.h"
#include "volume/span.h"

namespace vmfs {

Result<CheckReport> scan_volume(Mount& mount) {
    return Scan(mount, *TRY(mount.refresh_layout())).run();
}

Result<std::vector<Record>> Scan::read(VolumeOffset first, size_t count) {
    mount_.service.note_progress();
    return disk_.read_raw(first, count);
}

void Scan::report(std::string problem, uint64_t witness, std::string remedy, Stage stage,
                  Mend mend) {
    report_.problems.push_back(
        {std::move(problem), std::move(remedy), stage, std::move(mend), witness});
}

// A repair has the volume to itself, and one record is written whole or not at all.
Scan::Mend Scan::rewrite(VolumeOffset address, const Record& record) const {
    return [sealed = disk_.sealed(record, address)](Mount& mount) {
        return mount.disk.write({&sealed, 1});
    };
}

// Its problem is empty if the lock is sound.
Finding Scan::lock_finding(const Record& image, VolumeOffset address) const {
    const auto lock = disk_.verify(image, DiskLock::type, address).and_then([&] {
        return decode<DiskLock>(image);
    });
    Finding finding{lock ? "" : lock.error().message, "write a free lock", Stage::records,
                    rewrite(address, encode(DiskLock{.nonce = disk_.runtime().random()})),
                    crc32c(image.bytes)};
    for (const uint32_t slot : lock ? lock->sharers() : std::vector<uint32_t>()) {
        const auto ledger = ledgers_.find(slot);
        if (ledger == ledgers_.end() || !ledger->second.contains(address)) {
            finding.problem =
                fmt::format("its lock is shared by slot {}, whose member has gone", slot);
        }
    }
    return finding;
}

Result<> Scan::scan_members() {
    const Superblock& superblock = layout_.superblock;
    const SlotTable slots = superblock.slot_table();
    const auto records = TRY(read(slots.start, size_t{2} * slots.count));
    for (uint32_t slot = 0; slot < slots.count; slot++) {
        const Record& image = records[size_t{2} * slot];
        const auto claim = disk_.verify(image, Claim::type, slots.claim(slot)).and_then([&] {
            return decode<Claim>(image);
        });
        if (!claim) {
            // The new generation must be above any that an old lock may name.
            const Claim blank{.generation = static_cast<uint64_t>(disk_.runtime().wall_clock())};
            report(claim.error().message, crc32c(image.bytes), "write a free slot", Stage::records,
                   rewrite(slots.claim(slot), encode(blank)));
        }
        if (!claim || claim->state == SlotState::free) continue;
        const Tenure tenure{slot, claim->generation};
        if (tenure != mount_.tenure()) report_.members++;
        const auto held = TRY(Ledger::read(disk_, superblock, tenure));
        ledgers_[slot].insert(held.begin(), held.end());
        if (claim->state == SlotState::replayed) continue;
        auto replay = records_to_replay(mount_.disk, layout_, tenure);
        if (failed_with(replay, Code::corrupt)) {
            report(replay.error().message, 0);
            continue;
        }
        for (const Record& record : TRY(std::move(replay))) journaled_[record.address()] = record;
    }
    return {};
}

Result<> Scan::scan_headers() {
    const auto differ = [&](std::span<const Record> wanted) -> Result<bool> {
        for (const Record& record : wanted) {
            if (TRY(read(record.address(), 1)).front() != record) return true;
        }
        return false;
    };
    const auto restore = [](std::vector<Record> wanted) -> Mend {
        return [records = std::move(wanted)](Mount& mount) { return mount.disk.write(records); };
    };
    for (const VolumeOffset area : {primary_area, backup_area}) {
        auto wanted = layout_.records(disk_, area);
        // A growth writes the backup first, and may be under way or have been interrupted.
        const auto found = disk_.read<Superblock>(area);
        const bool is_ahead = found && found->added_regions > layout_.superblock.added_regions;
        if (!TRY(differ(std::span(wanted).subspan(is_ahead ? 1 : 0)))) continue;
        const bool is_primary = area == primary_area;
        report(fmt::format("the {} superblock, or a system file header beside it, is damaged",
                           is_primary ? "primary" : "backup"),
               0, fmt::format("copy it from the {}", is_primary ? "backup" : "primary"),
               Stage::records, restore(std::move(wanted)));
    }
    for (uint32_t number = 1; number <= layout_.parts.size(); number++) {
        PartLabel label{number, layout_.superblock.uuid, layout_.parts[number - 1].device_id,
                        disk_.lun().name()};
        bool is_sound = true;
        for (const VolumeOffset area : {primary_area, backup_area})
            is_sound = is_sound && !failed_with(disk_.read<PartLabel>(area + start_of_part(number)),
                                                Code::corrupt);
        if (!is_sound) {
            report(fmt::format("the label of LUN {} is damaged", number + 1), 0, "write it again",
                   Stage::records, restore(label_records(disk_, label)));
        }
    }
    const VolumeOffset lock = layout_.superblock.volume_lock();
    if (Finding finding = lock_finding(TRY(read(lock, 1)).front(), lock);
        !finding.problem.empty()) {
        report_.problems.push_back(std::move(finding));
    }
    return {};
}

Result<> Scan::scan_clusters(const SystemFile& file) {
    SystemFileFacts& facts = facts_of(file);
    facts.owned.resize(file.resource_count);
    facts.sharable.resize(file.resource_count);
    for (uint64_t first = 0; first < file.cluster_count(); first += file.clusters_per_group) {
        const uint64_t count =
            std::min<uint64_t>(file.clusters_per_group, file.cluster_count() - first);
        const auto records = TRY(read(file.cluster_lock(first), 2 * count));
        for (uint64_t index = first; index < first + count; index++) {
            const Record& lock = records[2 * (index - first)];
            const Record& record = records[2 * (index - first) + 1];
            if (Finding finding = lock_finding(lock, file.cluster_lock(index));
                !finding.problem.empty()) {
                report_.problems.push_back(std::move(finding));
            }
            facts.clusters.push_back(
                {disk_.verify(record, Cluster::type, file.cluster_record(index)).and_then([&] {
                     return decode_cluster(record, file, index);
                 }),
                 crc32c(record.bytes, crc32c(ConstBytes(lock.bytes).subspan(8)))});
            TRY(scan_counts(file, index, facts.clusters.back()));
        }
    }
    return {};
}

Result<> Scan::scan_counts(const SystemFile& file, uint64_t cluster, ClusterFacts& facts) {
    for (uint32_t number = 0; facts.stored && number < file.count_records(); number++) {
        if ((facts.stored->counted >> number & 1) == 0) continue;
        auto found = disk_.read<ShareCounts>(file.count_record(cluster, number));
        if (failed_with(found, Code::corrupt)) {
            facts.count_problem = found.error().message;
            continue;
        }
        uint64_t resource = cluster * file.per_cluster + uint64_t{number} * ShareCounts::per_record;
        const ShareCounts record = TRY(std::move(found));
        for (const uint16_t count : record.counts) {
            if (count != 0) facts_of(file).stored_shares[resource] = count;
            resource++;
        }
    }
    return {};
}

void Scan::compare_cluster(const SystemFile& file, uint64_t index) {
    const SystemFileFacts& all = facts_of(file);
    const ClusterFacts& facts = all.clusters[index];
    // What seems leaked, or counted too high, may belong to a file that cannot be read.
    const bool may_free = !has_unreadable_file_ || file.kind == Resource::descriptor;
    const bool knows_counts = facts.stored && facts.count_problem.empty();
    Cluster right{file.resources_in(index), file.resources_in(index), facts.initialized};
    if (facts.stored) right.counted = facts.stored->counted;
    if (facts.stored) right.unmap_bits = facts.stored->unmap_bits;
    std::vector<ShareCounts> counts(file.count_records());
    uint32_t leaked = 0;
    uint32_t unmarked = 0;
    uint32_t miscounted = 0;
    uint32_t witness = 0;
    for (uint32_t position = 0; position < right.total; position++) {
        const uint64_t resource = index * file.per_cluster + position;
        const bool owned = all.owned[resource];
        const bool marked = !facts.stored || facts.stored->is_used(position);
        if (owned || (marked && !may_free)) right.mark(position, true);
        leaked += marked && !right.is_used(position) ? 1 : 0;
        unmarked += owned && !marked ? 1 : 0;

        const auto in = [&](const auto& shares) {
            const auto found = shares.find(resource);
            return found == shares.end() ? 0 : found->second;
        };
        uint32_t shares = in(all.found_shares);
        if (!may_free)
            shares = std::max(shares + (!knows_counts && all.sharable[resource] ? 1 : 0),
                              in(all.stored_shares));
        miscounted += shares != in(all.stored_shares) ? 1 : 0;
        witness = witness * 31 + shares;
        if (shares == 0) continue;
        right.counted |= 1U << position / ShareCounts::per_record;
        counts[position / ShareCounts::per_record].counts.at(position % ShareCounts::per_record) =
            std::min<uint32_t>(shares, UINT16_MAX);
    }
    if (knows_counts && leaked + unmarked + miscounted == 0) return;

    std::vector<Record> records;
    for (uint32_t number = 0; number < counts.size(); number++) {
        if ((right.counted >> number & 1) != 0)
            records.push_back(
                disk_.sealed(encode(counts[number]), file.count_record(index, number)));
    }
    const auto add = [&](std::string problem, std::string remedy) {
        report(std::move(problem), facts.witness << 32 | crc32c(right.used_bits, witness),
               std::move(remedy), Stage::clusters,
               [records, last = rewrite(file.cluster_record(index), encode(right))](Mount& mount) {
                   return mount.disk.write(records).and_then([&] { return last(mount); });
               });
    };
    const auto some = [&](uint32_t count) {
        return fmt::format("{} {}(s) of the cluster at byte {}", count, name_of(file.kind),
                           file.cluster_record(index).value);
    };
    if (!knows_counts) {
        add(facts.stored ? facts.count_problem : facts.stored.error().message,
            "rebuild it from the files");
    } else if (unmarked > 0) {
        add(some(unmarked) + " are in use but marked free", "mark them in use");
    } else if (leaked > 0) {
        add(some(leaked) + " are leaked: no file has them", "free them");
    } else {
        add(some(miscounted) + " have a wrong count of sharers", "correct the counts");
    }
}

Result<CheckReport> Scan::run() {
    system_files_.resize(layout_.files.size());
    TRY(scan_members());
    TRY(scan_headers());
    for (const SystemFile& file : layout_.files) TRY(scan_clusters(file));
    for (const SystemFile* file : layout_.files_of(Resource::descriptor)) {
        for (uint64_t cluster = 0; cluster < file->cluster_count(); cluster++)
            TRY(scan_descriptors(*file, cluster));
    }
    scan_names();
    for (const SystemFile& file : layout_.files) {
        for (uint64_t index = 0; index < file.cluster_count(); index++)
            compare_cluster(file, index);
    }
    return std::move(report_);
}

}  // namespace vmfs
