// SPDX-License-Identifier: GPL-2.0-or-later
// A volume, as one process uses it. Every method works from any task or thread, and
// waits for a bounded time. The process becomes a member when it first needs a lock.
#pragma once

#include "volume/check.h"
#include "volume/file.h"
#include "volume/growth.h"
#include "volume/mapping_cache.h"
#include "volume/mount.h"
#include "volume/usage.h"

namespace vmfs {

struct FileStatus {
    std::string name;
    FileId file;
    Result<Descriptor> descriptor;  // a damaged file is still listed
};

struct SpaceReport {
    uint64_t total_bytes = 0;
    uint64_t free_bytes = 0;
    uint64_t total_files = 0;
    uint64_t free_files = 0;
};

struct LockReport {
    std::string path;  // empty for a file without a name
    FileId file;
    DiskLock lock;
    std::vector<MemberReport> holders;  // or the source of a hand-over
};

struct VolumeHeader {
    Layout layout;
    Disk disk;
};

class Volume {
public:
    // Also gives the LUN the volume's timing, and ties its paths to this volume.
    static Result<VolumeHeader> read_header(Lun& lun, VolumeOffset area);
    // `loop` becomes the volume's own. prepare() must succeed before anything else is asked.
    Volume(std::unique_ptr<Loop> loop, std::unique_ptr<Lun> lun, const VolumeHeader& header,
           VolumeSettings settings);
    // Leaves the volume. If that cannot be done in time, the member is left for dead.
    ~Volume();

    Result<> prepare();

    [[nodiscard]] const Layout& layout() const { return mount_.layout(); }
    [[nodiscard]] bool is_copy() const { return mount_.is_copy(); }
    [[nodiscard]] const OffloadCounters& offloads() const { return mount_.offloads.counters; }
    Lun& lun() { return *lun_; }
    [[nodiscard]] const VolumeCounters& counters() const { return mount_.counters; }
    // Null until the process has joined.
    [[nodiscard]] Member* member() const { return mount_.member(); }
    uint64_t mapping_cache_bytes();

    Result<> join();
    // Joins in the background, and notes every member's heartbeat. A later wait for one that is
    // dead then counts from now.
    void start_watching();
    // Fails within a few seconds unless the LUN answers, and still holds this volume.
    Result<> check_reachable();
    [[nodiscard]] Loop& loop() const { return *loop_; }
    // A shared lock, or none where the LUN cannot be written.
    [[nodiscard]] LockMode reading_mode() const {
        return lun_->info().read_only || is_copy() ? LockMode::free : LockMode::shared;
    }

    // With LockMode::free, it neither joins nor locks.
    // A file whose data is out of date (notes.h) is refused, unless the caller sees to that.
    // See LockRequest for `longest_wait`.
    enum class IfStale { fail, open };
    Result<std::unique_ptr<File>> open_file(const VolumePath& path, LockMode mode,
                                            IfStale if_stale = IfStale::fail,
                                            Duration longest_wait = Duration::max());
    // It has no name until File::link(), and is deleted if it is closed before that.
    // What would keep it from getting this name is refused now, before any work.
    Result<std::unique_ptr<File>> create_file(const VolumePath& path, const Ownership& owner,
                                              IfExists if_exists);

    // A new file, without its name as yet, that has the data of `source`.
    Result<std::unique_ptr<File>> snapshot(File& source, const VolumePath& path,
                                           IfExists if_exists);
    // Gives `file`, which is held exclusively, the data of the file at `snapshot`, atomically.
    Result<> revert(File& file, const VolumePath& snapshot);
    // Makes a raw device mapping.
    Result<> map_device(const VolumePath& path, const Ownership& owner, LunOpener open,
                        bool is_physical);

    // These take no lock.
    Result<std::vector<Note>> notes(const VolumePath& path);
    Result<FileUsage> usage(FileId file);
    Result<VolumeUsage> usage();
    Result<FileStatus> stat(const VolumePath& path);
    Result<std::vector<FileStatus>> list(const VolumePath& path);
    // With `parents`, also those above it, and it may exist already.
    Result<> make_directory(const VolumePath& path, const Ownership& owner, bool parents = false);
    Result<> edit_directory(const VolumePath& path, AttributeEdit edit);
    // Fails if a file of this name is in use.
    Result<> check_replaceable(const VolumePath& path);
    Result<> remove(const VolumePath& path);
    Result<> rename(const VolumePath& from, const VolumePath& to, IfExists if_exists);

    Result<SpaceReport> space(Wait wait = Wait::progress);
    // Of a resident member, without I/O. It can be some tens of seconds old.
    [[nodiscard]] std::optional<uint64_t> recent_free_bytes() const;
    // See growth.h.
    Result<uint64_t> grow();
    Result<uint64_t> span(LunOpener open, bool force);
    // Sends every UNMAP that is due or, with `all`, one for all free space.
    Result<> reclaim(bool all);
    // With `until_certain`, these watch a silent member for the whole takeover time.
    Result<std::vector<MemberReport>> members(bool until_certain);
    Result<std::vector<LockReport>> locks(bool until_certain);
    // The slots that are taken, at one look.
    Result<std::vector<Sighting>> slots();
    // Takes over from every dead member.
    Result<std::vector<Sighting>> recover();

    Result<CheckReport> check();
    // `announce` hears of each repair before it is made, on the volume's own thread.
    Result<CheckReport> repair(std::function<void(const Finding&)> announce);

private:
    template <typename Function>
    auto call(Wait wait, Function job) {
        return service_.call(wait, [this, work = std::move(job)] { return work(mount_); });
    }

    // In the order that they are destroyed in, from the bottom.
    const std::unique_ptr<Loop> loop_;
    const std::unique_ptr<Lun> lun_;
    Service service_;
    MappingCache cache_;
    Mount mount_;
};

}  // namespace vmfs
