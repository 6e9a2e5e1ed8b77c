// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/mount.h"

#include "base/safety.h"
#include "volume/file_locks.h"
#include "volume/journal.h"
#include "volume/recovery.h"
#include "volume/span.h"
#include "volume/steward.h"
#include "volume/transaction.h"

namespace vmfs {

Mount::Mount(Service& own_service, const Disk& volume_disk, Layout volume_layout,
             VolumeSettings own_settings)
    : service(own_service),
      runtime(volume_disk.runtime()),
      disk(volume_disk.under(replayed_)),
      timing(volume_layout.superblock.timing()),
      settings(std::move(own_settings)),
      watcher(disk, volume_layout.superblock.slot_table(), timing),
      recovery(std::make_unique<Recovery>(*this)),
      file_locks(std::make_unique<FileLocks>(*this)),
      steward(std::make_unique<Steward>(*this)),
      offloads(disk.lun()),
      journal_turn(runtime),
      refreshing_(runtime),
      layouts_{std::move(volume_layout)},
      layout_(&layouts_.back()),
      is_copy_(holds_a_copy(disk.lun(), layout().superblock)),
      heartbeat_loop_(runtime.start_loop("vmfs-heartbeat")),
      joining_(runtime) {}

Mount::~Mount() = default;

Result<> Mount::prepare() {
    TRY(attach_parts(disk.lun(), layout(), settings.find_lun,
                     is_copy_ ? Wanted::copies : Wanted::originals));
    return is_copy_ ? replay_in_memory() : Result<>();
}

// A copy of a volume in use is as if all its members had died.
Result<> Mount::replay_in_memory() {
    Overlay records;
    for (const Sighting& member : TRY(watcher.look_at_all())) {
        if (member.claim.state == SlotState::replayed) continue;
        for (const Record& record : TRY(records_to_replay(disk, layout(), member.tenure())))
            records[record.address()] = record;
    }
    replayed_ = std::move(records);
    return {};
}

Result<const Layout*> Mount::refresh_layout() {
    const Disk bounded = disk.with(disk.lun().bounded());
    // Metadata work waits out an outage. Damage to the header is no reason for it to stop.
    const bool is_request = &runtime.current_loop() != &service.loop();
    const Disk& reader = is_request ? bounded : disk;
    const auto found = reader.read<Superblock>(primary_area);
    if (failed_with(found, Code::corrupt)) return &layout();
    const Superblock superblock = TRY(Result<Superblock>(found));
    if (superblock.uuid != layout().superblock.uuid) {
        return fail(Code::stale, "the volume on {} has been resignatured; open it again",
                    disk.lun().name());
    }
    if (superblock.added_regions <= layout().superblock.added_regions) return &layout();

    RARE("a member finds that the volume has grown");
    Layout grown = TRY(Layout::read({superblock, reader}, primary_area));
    const std::unique_lock turn(refreshing_);
    if (superblock.added_regions <= layout().superblock.added_regions) return &layout();
    TRY(attach_parts(disk.lun(), grown, settings.find_lun, Wanted::originals));
    return layout_ = &layouts_.emplace_back(std::move(grown));
}

Result<> Mount::join() {
    if (admitted_) return {};
    const std::unique_lock turn(joining_);
    const Superblock& superblock = layout().superblock;
    if (!owned_member_) {
        if (is_copy_) return refuse_copy(disk.lun(), superblock);
        if (disk.lun().info().read_only) {
            return fail(Code::read_only,
                        "{} cannot be written, and even a reader must write its lock",
                        disk.lun().name());
        }
        if (superblock.write_features != 0) {
            return fail(Code::unsupported,
                        "{} uses features ({:#x}) that are newer than this program; upgrade it",
                        disk.lun().name(), superblock.write_features);
        }
        owned_member_ = TRY(Member::join(
            disk, {superblock.slot_table(), timing, superblock.fencing, settings.member,
                   settings.on_lease, *heartbeat_loop_, settings.linger}));
        watcher.note_first_write();
        ledger_.emplace(disk, superblock, owned_member_->tenure());
        member_ = owned_member_.get();
    }
    // A repair takes the volume lock and then looks for members. We do the reverse.
    const auto passed = run_transaction(*this, [&](Transaction& transaction) {
        return transaction.guard(superblock.volume_lock());
    });
    if (!failed_with(passed, Code::corrupt)) TRY(Result<>(passed));
    if (std::exchange(admitted_, true)) return {};
    steward->start();
    if (owned_member_->met_a_taken_slot()) service.spawn([this] { reap_if_crowded(); });
    return {};
}

// A silent member is normally left alone until it is in somebody's way, since it may come
// back. But a takeover needs a slot too, so the dead must never have them all.
// It goes by a sample, so that joining costs the same among any number of members.
void Mount::reap_if_crowded() {
    const uint32_t slots = layout().superblock.slot_count;
    const uint32_t sample = std::min(slots, slots_per_row);
    const auto row = static_cast<uint32_t>(runtime.random_below(divide_up(slots, sample)));
    const auto taken = watcher.look_at_row(std::min(row * sample, slots - sample), sample);
    if (taken && taken->size() > sample / 4 * size_t{3})
        (void)recovery->recover_among(*taken, timing.takeover());
}

void Mount::notify(const std::string& message) const {
    if (settings.notify) settings.notify(message);
}

}  // namespace vmfs
