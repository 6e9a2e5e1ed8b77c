// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/mount.h"

#include "volume/file_locks.h"
#include "volume/recovery.h"
#include "volume/transaction.h"

namespace vmfs {

Mount::Mount(Service& own_service, const Disk& volume_disk, Layout volume_layout,
             VolumeSettings own_settings)
    : service(own_service),
      runtime(volume_disk.runtime()),
      disk(volume_disk),
      layout(std::move(volume_layout)),
      timing(layout.superblock.timing()),
      settings(std::move(own_settings)),
      watcher(disk, layout.superblock.slot_table(), timing),
      recovery(std::make_unique<Recovery>(*this)),
      file_locks(std::make_unique<FileLocks>(*this)),
      journal_turn(runtime),
      heartbeat_loop_(runtime.start_loop("vmfs-heartbeat")),
      joining_(runtime) {}

Mount::~Mount() = default;

Result<> Mount::join() {
    if (admitted_) return {};
    const std::unique_lock turn(joining_);
    const Superblock& superblock = layout.superblock;
    if (!owned_member_) {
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
        owned_member_ =
            TRY(Member::join(disk, {superblock.slot_table(), timing, superblock.fencing,
                                    settings.member, settings.on_lease, *heartbeat_loop_}));
        ledger_.emplace(disk, superblock, owned_member_->tenure());
        member_ = owned_member_.get();
    }
    // A repair takes the volume lock and then looks for members. We do the reverse.
    const auto passed = run_transaction(*this, [&](Transaction& transaction) {
        return transaction.guard(superblock.volume_lock());
    });
    if (!failed_with(passed, Code::corrupt)) TRY(Result<>(passed));
    admitted_ = true;
    if (owned_member_->met_a_taken_slot()) service.spawn([this] { reap_if_crowded(); });
    return {};
}

// A silent member is normally left alone until it is in somebody's way, since it may come
// back. But a takeover needs a slot too, so the dead must never have them all.
void Mount::reap_if_crowded() {
    const auto taken = watcher.look_at_all();
    if (taken && taken->size() > layout.superblock.slot_count / 4 * size_t{3})
        (void)recovery->recover_all();
}

void Mount::notify(const std::string& message) const {
    if (settings.notify) settings.notify(message);
}

}  // namespace vmfs
