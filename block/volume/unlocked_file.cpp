// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/unlocked_file.h"

#include "base/safety.h"
#include "cluster/disk_lock.h"
#include "volume/journal.h"
#include "volume/leaf_reader.h"
#include "volume/small_file.h"

namespace vmfs {

void copy_range(ConstBytes content, uint64_t offset, IoVector data) {
    const ConstBytes rest = content.subspan(std::min<uint64_t>(offset, content.size()));
    const size_t present = std::min(rest.size(), data.size());
    data.slice(0, present).copy_from(rest.first(present));
    data.slice(present, data.size() - present).fill_zeros();
}

// Half of a transaction looks like damage, so that is tried again too.
Result<> UnlockedFile::until_steady(const std::function<Result<>()>& attempt) const {
    constexpr int most_attempts = 20;
    for (int round = 1;; round++) {
        auto result = attempt();
        const bool unsteady =
            failed_with(result, Code::contended) || failed_with(result, Code::corrupt);
        // A copy is seen through its journals, which is right only until it is resignatured.
        if (unsteady || mount_.is_copy()) TRY(mount_.refresh_layout());
        if (!unsteady) return result;
        if (round == most_attempts) {
            if (TRY(disk_.read<DiskLock>(file_.address)).mode != LockMode::exclusive &&
                result.error().code == Code::corrupt)
                return result;
            return fail(
                Code::locked,
                "its writer is in the middle of a change, so it cannot be read without its lock");
        }
        RARE("a file changes under a reader without a lock");
        disk_.runtime().sleep(round * 1ms);
    }
}

// A writer's flush is answered once its mappings are in the journal.
Result<Overlay> UnlockedFile::journaled() const {
    Overlay records;
    const auto lock = disk_.read<DiskLock>(file_.address);
    if (!lock && lock.error().code != Code::corrupt) return Failure(lock.error());
    if (!lock || lock->mode != LockMode::exclusive || mount_.is_copy()) return records;
    for (const Record& record : TRY(records_to_replay(disk_, mount_.layout(), lock->owner)))
        records[record.address()] = record;
    return records;
}

Result<LeafContent> UnlockedFile::leaf_under(const Overlay& journal, uint64_t offset) const {
    return read_leaf(journal.empty() ? disk_ : disk_.under(journal), mount_.layout(), file_.address,
                     offset / leaf_span);
}

Result<> UnlockedFile::read_once(uint64_t offset, IoVector data) const {
    const auto changed = fail(Code::contended, "its writer keeps changing it");
    const Descriptor before = TRY(read_descriptor(disk_, file_));
    const auto is_steady = [&]() -> Result<bool> {
        const Descriptor after = TRY(read_descriptor(disk_, file_));
        return after.releases == before.releases && after.form == before.form;
    };
    if (before.form != Form::tree) {
        const auto records = TRY(disk_.read_raw(disk_.after(file_.address, 2), 2));
        const SmallContent content =
            TRY(read_small_file(disk_, mount_.layout(), file_.address, before, records));
        if (TRY(disk_.read_raw(disk_.after(file_.address, 2), 2)) != records || !TRY(is_steady()))
            return changed;
        copy_range(content, offset, data);
        return {};
    }

    // Read after the descriptor, so that a block which it names cannot leave the file unnoticed.
    const Overlay journal = TRY(journaled());
    const auto look = [&]() -> Result<Mapping> {
        return TRY(leaf_under(journal, offset)).mappings.at(offset % leaf_span / block_size);
    };
    const Mapping mapping = TRY(look());
    const Buffer copy =
        TRY(read_masked(disk_.lun(), mapping, offset % block_size, data.size(), disk_.terms()));
    if (TRY(look()).layers() != mapping.layers() && mapping.block) return changed;
    if (!TRY(is_steady())) return changed;
    data.copy_from(copy.bytes(offset % grain_size, data.size()));
    return {};
}

Result<> UnlockedFile::read(uint64_t offset, IoVector data) const {
    return until_steady([&] { return read_once(offset, data); });
}

Result<Run> UnlockedFile::describe(uint64_t offset, uint64_t length) const {
    Run run{length};
    TRY(until_steady([&]() -> Result<> {
        if (TRY(read_descriptor(disk_, file_)).form != Form::tree) return {};
        const Overlay journal = TRY(journaled());
        const LeafContent leaf = TRY(leaf_under(journal, offset));
        run = first_run(leaf.mappings, offset, length);
        if (leaf.absent_until)
            run.length = std::min(length, *leaf.absent_until * leaf_span - offset);
        return {};
    }));
    return run;
}

}  // namespace vmfs
