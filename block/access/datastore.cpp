// SPDX-License-Identifier: GPL-2.0-or-later
#include "access/datastore.h"

#include "volume/signatures.h"

namespace vmfs {
namespace {

Result<VolumeHeader> read_either_header(Lun& lun, bool accept_backup) {
    auto primary = Volume::read_header(lun, primary_area);
    if (!failed_with(primary, Code::unformatted) && !failed_with(primary, Code::corrupt))
        return primary;
    if (!read_superblock(lun, backup_area)) return primary;
    // A backup that has outlived a mkfs or a repartitioning is no volume.
    if (const std::string other = TRY(find_foreign_signature(lun)); !other.empty()) {
        return fail(Code::unformatted, "it is not formatted as a volume, and holds {}", other);
    }
    if (accept_backup) return Volume::read_header(lun, backup_area);
    return fail(Code::corrupt, "{}; 'vmfsctl check --repair' restores it from its backup",
                primary.error().code == Code::corrupt ? primary.error().message
                                                      : "the superblock is missing");
}

}  // namespace

Result<std::shared_ptr<Datastore>> DatastorePool::open(const LunAddress& address,
                                                       const DatastoreSettings& settings) {
    Connection connection{runtime_.start_loop("vmfs-metadata")};
    connection.lun = TRY(run_on(runtime_, *connection.loop,
                                [&] { return open_lun(runtime_, address, settings.lun, true); }));
    Lun& lun = *connection.lun;
    auto header = run_on(runtime_, *connection.loop,
                         [&] { return read_either_header(lun, settings.accept_backup_header); });
    if (failed_with(header, Code::unformatted)) {
        if (auto vmware = TRY(open_vmware(runtime_, connection, address, settings))) return vmware;
    }
    if (!header) return Failure(header.error().about(address.name()));

    // Device IDs alone can collide, and a copy of a volume has the same UUID.
    const std::string key =
        fmt::format("{} {} {}", text_of(header->layout.superblock.uuid), lun.info().device_id,
                    address.file.empty() ? address.name() : "");
    std::shared_ptr<Datastore> known;
    const std::lock_guard lock(mutex_);
    known = volumes_[key].lock();
    if (known && known->own()->lun().lease().not_revoked()) return known;
    lun.paths().on_change(settings.on_path);
    auto datastore = make_own_datastore(std::make_unique<Volume>(
        std::move(connection.loop), std::move(connection.lun), *header, settings.volume));
    volumes_[key] = datastore;
    return datastore;
}

}  // namespace vmfs
