// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/volume.h"

#include "volume/census.h"
#include "volume/open_file.h"
#include "volume/recovery.h"

namespace vmfs {
namespace {

Result<std::unique_ptr<File>> start_file(Mount& mount, MappingCache& cache, const HeldLock& held,
                                         const VolumePath& path) {
    const auto file = std::make_shared<OpenFile>(mount, cache, held.file, path.text());
    TRY(file->start(held));
    return std::make_unique<File>(file);
}

}  // namespace

Result<VolumeHeader> Volume::read_header(Lun& lun, VolumeOffset area) {
    const FoundSuperblock found = TRY(read_superblock(lun, area));
    Layout layout = TRY(Layout::read(found, area));
    lun.set_timing(layout.superblock.timing().for_lun());
    if (layout.superblock.names_each_session != 0) lun.paths().name_each_session();
    const Uuid identity = identity_of(found.disk.sealed({}, area));
    lun.paths().expect({area.value, identity_offset, {identity.begin(), identity.end()}});
    return VolumeHeader{std::move(layout), found.disk};
}

Volume::Volume(std::unique_ptr<Loop> loop, std::unique_ptr<Lun> lun, const VolumeHeader& header,
               VolumeSettings settings)
    : loop_(std::move(loop)),
      lun_(std::move(lun)),
      service_(*lun_, *loop_, header.layout.superblock.timing().takeover()),
      cache_(settings.mapping_cache_size),
      mount_(service_, header.disk, header.layout, std::move(settings)) {}

Volume::~Volume() {
    if (service_.drain(Wait::progress) && member() != nullptr && lun_->lease().not_revoked()) {
        (void)call(Wait::request, [](Mount& mount) { return mount.member()->leave(); });
    }
    lun_->shut_down();
    service_.drain();
}

uint64_t Volume::mapping_cache_bytes() {
    const std::lock_guard lock(cache_.mutex);
    return cache_.bytes();
}

Result<> Volume::join() {
    return call(Wait::takeover, [](Mount& mount) { return mount.join(); });
}

Result<std::unique_ptr<File>> Volume::open_file(const VolumePath& path, LockMode mode) {
    return call(Wait::takeover, [this, path, mode](Mount& mount) -> Result<std::unique_ptr<File>> {
        const HeldLock held = mode == LockMode::free ? HeldLock{TRY(look_up(mount, path)).file}
                                                     : TRY(lock_file(mount, path, {.mode = mode}));
        return start_file(mount, cache_, held, path);
    });
}

Result<std::unique_ptr<File>> Volume::create_file(const VolumePath& path, const Ownership& owner,
                                                  IfExists if_exists) {
    return call(Wait::takeover,
                [this, path, owner, if_exists](Mount& mount) -> Result<std::unique_ptr<File>> {
                    TRY(check_destination(mount, path, if_exists));
                    return start_file(mount, cache_,
                                      TRY(about(path.text(), create_nameless(mount, owner))), path);
                });
}

Result<FileStatus> Volume::stat(const VolumePath& path) {
    return call(Wait::takeover, [path](Mount& mount) -> Result<FileStatus> {
        const DirectoryEntry entry = TRY(look_up(mount, path));
        return FileStatus{entry.name, entry.file,
                          TRY(about(path.text(), read_descriptor(mount.disk, entry.file)))};
    });
}

Result<std::vector<FileStatus>> Volume::list(const VolumePath& path) {
    return call(Wait::progress, [path](Mount& mount) -> Result<std::vector<FileStatus>> {
        std::vector<FileStatus> files;
        for (const DirectoryEntry& entry : TRY(list_directory(mount, path)))
            files.push_back({entry.name, entry.file});
        TRY(for_each_parallel(mount.runtime, files.size(), 16, [&](size_t index) -> Result<> {
            const auto& descriptor = files[index].descriptor =
                read_descriptor(mount.disk, files[index].file);
            mount.service.note_progress();
            if (descriptor || failed_with(descriptor, Code::corrupt) ||
                failed_with(descriptor, Code::not_found))
                return {};
            return Failure(descriptor.error());
        }));
        std::erase_if(files, [](const FileStatus& file) {
            return failed_with(file.descriptor, Code::not_found);
        });
        return files;
    });
}

Result<> Volume::make_directory(const VolumePath& path, const Ownership& owner, bool parents) {
    return call(Wait::progress, [=](Mount& mount) {
        return parents ? make_directories(mount, path, owner)
                       : vmfs::make_directory(mount, path, owner);
    });
}

Result<> Volume::check_replaceable(const VolumePath& path) {
    return call(Wait::takeover,
                [=](Mount& mount) { return check_destination(mount, path, IfExists::replace); });
}

Result<> Volume::remove(const VolumePath& path) {
    return call(Wait::progress, [=](Mount& mount) { return remove_name(mount, path); });
}

Result<> Volume::rename(const VolumePath& from, const VolumePath& to, IfExists if_exists) {
    return call(Wait::progress,
                [=](Mount& mount) { return rename_atomically(mount, from, to, if_exists); });
}

Result<SpaceReport> Volume::space(Wait wait) {
    return call(wait, [](Mount& mount) -> Result<SpaceReport> {
        const Disk disk = mount.disk.with(mount.disk.lun().bounded());
        const SystemFile& blocks = mount.layout.file(Resource::file_block);
        const SystemFile& descriptors = mount.layout.file(Resource::descriptor);
        return SpaceReport{blocks.resource_count * block_size,
                           TRY(count_free(disk, blocks)) * block_size, descriptors.resource_count,
                           TRY(count_free(disk, descriptors))};
    });
}

Result<std::vector<MemberReport>> Volume::members(bool until_certain) {
    return call(Wait::takeover, [=](Mount& mount) { return survey_members(mount, until_certain); });
}

Result<std::vector<LockReport>> Volume::locks(bool until_certain) {
    return call(Wait::progress, [=](Mount& mount) { return survey_locks(mount, until_certain); });
}

Result<std::vector<Sighting>> Volume::slots() {
    return call(Wait::request, [](Mount& mount) { return mount.watcher.look_at_all(); });
}

Result<std::vector<Sighting>> Volume::recover() {
    return call(Wait::progress, [](Mount& mount) { return mount.recovery->recover_all(); });
}

Result<CheckReport> Volume::check() {
    return call(Wait::progress, [](Mount& mount) { return check_volume(mount); });
}

Result<CheckReport> Volume::repair(std::function<void(const Finding&)> announce) {
    return call(Wait::progress,
                [tell = std::move(announce)](Mount& mount) { return repair_volume(mount, tell); });
}

}  // namespace vmfs
