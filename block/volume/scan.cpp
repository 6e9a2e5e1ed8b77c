// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/scan.h"

#include "volume/journal.h"

namespace vmfs {

Result<CheckReport> scan_volume(Mount& mount) {
    return Scan(mount).run();
}

Result<std::vector<Record>> Scan::read(VolumeOffset first, size_t count) {
    auto records = TRY(disk_.read_raw(first, count));
    const auto end = journaled_.lower_bound(disk_.after(first, count));
    for (auto newer = journaled_.lower_bound(first); newer != end; ++newer) {
        records[(newer->first - first) / disk_.stride()] = newer->second;
    }
    mount_.service.note_progress();
    return records;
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
        auto replay = records_to_replay(disk_, superblock, tenure);
        if (failed_with(replay, Code::corrupt)) {
            report(replay.error().message, 0);
            continue;
        }
        for (const Record& record : TRY(std::move(replay))) journaled_[record.address()] = record;
    }
    return {};
}

Result<> Scan::scan_headers() {
    for (const VolumeOffset area : {primary_area, backup_area}) {
        const auto wanted = layout_.records(disk_, area);
        if (TRY(read(area, wanted.size())) == wanted) continue;
        const bool is_primary = area == primary_area;
        report(fmt::format("the {} superblock, or a system file header beside it, is damaged",
                           is_primary ? "primary" : "backup"),
               0, fmt::format("copy it from the {}", is_primary ? "backup" : "primary"),
               Stage::records, [wanted](Mount& mount) { return mount.disk.write(wanted); });
    }
    const VolumeOffset lock = layout_.superblock.volume_lock();
    if (Finding finding = lock_finding(TRY(read(lock, 1)).front(), lock);
        !finding.problem.empty()) {
        report_.problems.push_back(std::move(finding));
    }
    return {};
}

Result<> Scan::scan_clusters(const SystemFile& file) {
    const size_t kind = static_cast<size_t>(file.kind) - 1;
    owned_.at(kind).resize(file.resource_count);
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
            clusters_.at(kind).push_back(
                {disk_.verify(record, Cluster::type, file.cluster_record(index)).and_then([&] {
                     return decode_cluster(record, file, index);
                 }),
                 crc32c(record.bytes, crc32c(ConstBytes(lock.bytes).subspan(8)))});
        }
    }
    return {};
}

void Scan::compare_clusters(const SystemFile& file) {
    const size_t kind = static_cast<size_t>(file.kind) - 1;
    // What seems leaked may belong to a file that cannot be read.
    const bool may_free = !has_unreadable_file_ || file.kind == Resource::descriptor;
    for (uint64_t index = 0; index < file.cluster_count(); index++) {
        const ClusterFacts& facts = clusters_.at(kind)[index];
        Cluster right{file.resources_in(index), file.resources_in(index), facts.initialized};
        uint32_t leaked = 0;
        uint32_t unmarked = 0;
        for (uint32_t resource = 0; resource < right.total; resource++) {
            const bool owned = owned_.at(kind)[index * file.per_cluster + resource];
            const bool marked = !facts.stored || facts.stored->is_used(resource);
            if (owned || (marked && !may_free)) right.mark(resource, true);
            leaked += marked && !right.is_used(resource) ? 1 : 0;
            unmarked += owned && !marked ? 1 : 0;
        }
        if (facts.stored && leaked == 0 && unmarked == 0) continue;
        const auto add = [&](std::string problem, std::string remedy) {
            report(std::move(problem), facts.witness << 32 | crc32c(right.used_bits),
                   std::move(remedy), Stage::clusters,
                   rewrite(file.cluster_record(index), encode(right)));
        };
        if (!facts.stored) {
            add(facts.stored.error().message, "rebuild it from the files");
        } else if (unmarked > 0) {
            add(fmt::format("{} {}(s) of cluster {} are in use but marked free", unmarked,
                            name_of(file.kind), index),
                "mark them in use");
        } else {
            add(fmt::format("{} {}(s) of cluster {} are leaked: no file has them", leaked,
                            name_of(file.kind), index),
                "free them");
        }
    }
}

Result<CheckReport> Scan::run() {
    TRY(scan_members());
    TRY(scan_headers());
    for (const SystemFile& file : layout_.files) TRY(scan_clusters(file));
    for (uint64_t cluster = 0; cluster < layout_.file(Resource::descriptor).cluster_count();
         cluster++) {
        TRY(scan_descriptors(cluster));
    }
    scan_names();
    for (const SystemFile& file : layout_.files) compare_clusters(file);
    return std::move(report_);
}

}  // namespace vmfs
