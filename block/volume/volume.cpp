// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/volume.h"

#include "volume/census.h"
#include "volume/open_file.h"
#include "volume/recovery.h"
#include "volume/span.h"
#include "volume/steward.h"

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
    Layout layout = TRY(Layout::read({found.superblock, found.disk.with(lun.bounded())}, area));
    lun.set_timing(layout.superblock.timing().for_lun());
    if (layout.superblock.names_each_session != 0) lun.paths().nexuses().name_each_session();
    expect_volume(lun, area, layout.superblock.uuid);
    return VolumeHeader{std::move(layout), found.disk};
}

Volume::Volume(std::unique_ptr<Loop> loop, std::unique_ptr<Lun> lun, const VolumeHeader& header,
               VolumeSettings settings)
    : loop_(std::move(loop)),
      lun_(std::move(lun)),
      service_(*lun_, *loop_, header.layout.superblock.timing().takeover()),
      cache_(settings.mapping_cache_size),
      mount_(service_, header.disk, header.layout, std::move(settings)) {}

Result<> Volume::prepare() {
    return call(Wait::progress, [](Mount& mount) { return mount.prepare(); });
}

Volume::~Volume() {
    mount_.steward->stop();
    const auto is_at_rest = [this](Wait wait) {
        return service_.drain(wait) && member() != nullptr && lun_->lease().not_revoked();
    };
    if (is_at_rest(Wait::progress)) {
        (void)call(Wait::progress, [](Mount& mount) {
            (void)mount.recovery->finish_deleting();
            // What is left stays marked in the clusters, for another member.
            const bool finishes = mount.settings.unmap_rate == VolumeSettings::unlimited;
            return mount.steward->finish_unmapping(finishes ? forever : mount.runtime.now() + 1s);
        });
    }
    if (is_at_rest(Wait::glance)) {
        (void)call(Wait::request, [](Mount& mount) {
            if (!mount.recovery->has_half_deleted()) return mount.member()->leave();
            mount.notify("a deleted file still takes space; 'vmfsctl recover' frees it");
            return Result<>();
        });
    }
    lun_->log_out();
    service_.drain();
}

uint64_t Volume::mapping_cache_bytes() {
    const std::lock_guard lock(cache_.mutex);
    return cache_.bytes();
}

Result<> Volume::join() {
    return call(Wait::takeover, [](Mount& mount) { return mount.join(); });
}

void Volume::start_watching() {
    service_.spawn(
        [this] { (void)mount_.join().and_then([&] { return mount_.watcher.look_at_all(); }); });
}

Result<> Volume::check_reachable() {
    TRY(lun_->lease().check());
    const auto ask = [](Mount& mount) -> Result<> {
        Lun& lun = mount.disk.lun();
        const auto found = mount.disk.with(lun.bounded()).read<Superblock>(primary_area);
        if (TRY(Result<Superblock>(found)).uuid == mount.layout().superblock.uuid) return {};
        return fail(Code::stale, "{} holds another volume now", lun.name());
    };
    auto answer = call(Wait::moment, ask);
    // A dead member's reservation takes longer than a moment to break.
    if (failed_with(answer, Code::timed_out) && lun_->meets_reservation())
        answer = call(Wait::moment, ask);
    if (!failed_with(answer, Code::timed_out)) return answer;
    return fail(Code::timed_out, "{} does not answer", lun_->name());
}

Result<std::unique_ptr<File>> Volume::open_file(const VolumePath& path, LockMode mode,
                                                IfStale if_stale, Duration longest_wait) {
    auto file = TRY(call(
        Wait::takeover,
        [this, path, mode, longest_wait](Mount& mount) -> Result<std::unique_ptr<File>> {
            const HeldLock held =
                mode == LockMode::free
                    ? HeldLock{TRY(look_up(mount, path)).file}
                    : TRY(lock_file(mount, path, {.mode = mode, .longest_wait = longest_wait}));
            return start_file(mount, cache_, held, path);
        }));
    if (auto current = refuse_stale(path.text(), file->warning());
        !current && if_stale == IfStale::fail) {
        TRY(file->close());
        return Failure(current.error());
    }
    return file;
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

Result<std::unique_ptr<File>> Volume::snapshot(File& source, const VolumePath& path,
                                               IfExists if_exists) {
    const Ownership owner = TRY(call(Wait::request, [id = source.id()](Mount& mount) {
                                return read_descriptor(mount.disk, id);
                            })).owner;
    auto copy = TRY(create_file(path, owner, if_exists));
    if (auto shared = source.snapshot_into(*copy); !shared) {
        (void)copy->close();
        return Failure(shared.error());
    }
    return copy;
}

Result<> Volume::revert(File& file, const VolumePath& snapshot) {
    if (TRY(stat(snapshot)).file == file.id())
        return fail(Code::invalid, "{} cannot be reverted to itself", snapshot.text());
    const auto source = TRY(open_file(snapshot, LockMode::shared));
    const auto other =
        TRY(call(Wait::takeover, [this, snapshot](Mount& mount) -> Result<std::unique_ptr<File>> {
            return start_file(mount, cache_, TRY(create_nameless(mount, {})), snapshot);
        }));
    TRY(source->snapshot_into(*other));
    TRY(source->close());
    // The old contents are deleted in the background, as `other` dies.
    return file.take_contents_of(*other);
}

Result<> Volume::map_device(const VolumePath& path, const Ownership& owner, LunOpener open,
                            bool is_physical) {
    const auto file = TRY(create_file(path, owner, IfExists::fail));
    TRY(file->file_->call(
        Wait::progress, [opener = std::move(open), is_physical](OpenFile& own) -> Result<> {
            const auto lun = TRY(opener());
            // The lock keeps a second mapping, or a growth, from taking the same LUN meanwhile.
            return with_volume_lock(own.mount(), [&]() -> Result<> {
                return own.become_mapping(TRY(about("cannot map " + lun->name(),
                                                    plan_mapping(own.mount(), *lun, is_physical))));
            });
        }));
    TRY(file->link(path, IfExists::fail));
    return file->close();
}

Result<std::vector<Note>> Volume::notes(const VolumePath& path) {
    return call(Wait::takeover, [path](Mount& mount) -> Result<std::vector<Note>> {
        return about(path.text(), read_notes(mount, TRY(look_up(mount, path)).file));
    });
}

Result<FileUsage> Volume::usage(FileId file) {
    return call(Wait::progress, [file](Mount& mount) { return measure_file(mount, file); });
}

Result<VolumeUsage> Volume::usage() {
    return call(Wait::progress, [](Mount& mount) { return measure_volume(mount); });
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

Result<> Volume::edit_directory(const VolumePath& path, AttributeEdit edit) {
    return call(Wait::takeover, [path, change = std::move(edit)](Mount& mount) {
        return vmfs::edit_directory(mount, path, change);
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
        const Layout& layout = *TRY(mount.refresh_layout());
        return SpaceReport{layout.count_of(Resource::file_block) * block_size,
                           TRY(count_free(disk, layout, Resource::file_block)) * block_size,
                           layout.count_of(Resource::descriptor),
                           TRY(count_free(disk, layout, Resource::descriptor))};
    });
}

std::optional<uint64_t> Volume::recent_free_bytes() const {
    return mount_.steward->free_bytes();
}

Result<uint64_t> Volume::grow() {
    return call(Wait::progress, [](Mount& mount) { return grow_in_place(mount); });
}

Result<uint64_t> Volume::span(LunOpener open, bool force) {
    return call(Wait::progress, [opener = std::move(open), force](Mount& mount) {
        return span_lun(mount, opener, force);
    });
}

Result<> Volume::reclaim(bool all) {
    return call(Wait::progress, [all](Mount& mount) { return mount.steward->reclaim(all); });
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
