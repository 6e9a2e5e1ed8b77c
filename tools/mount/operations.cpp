// SPDX-License-Identifier: GPL-2.0-or-later
#include "operations.h"

#include <fcntl.h>
#include <unistd.h>

#include <bit>
#include <cerrno>
#include <cstdio>

#include "base/text.h"

namespace vmfs::tool {
namespace {

constexpr int64_t ns_in_second = 1'000'000'000;

MountState& mounted() {
    return *static_cast<MountState*>(fuse_get_context()->private_data);
}

// A program gets only an errno, so the reason for anything unusual goes to our own output.
int errno_reply(const Error& error) {
    if (error.code != Code::not_found && error.code != Code::exists &&
        error.code != Code::not_empty) {
        std::fputs(fmt::format("vmfsctl: {}\n", printable(error.message)).c_str(), stderr);
    }
    return -to_errno(error.code);
}

int reply(const std::function<Result<>()>& call) {
    const Result<> result = call();
    return result ? 0 : errno_reply(result.error());
}

OpenFiles::Handle* handle_of(const fuse_file_info* file) {
    return std::bit_cast<OpenFiles::Handle*>(static_cast<uintptr_t>(file->fh));
}

int on_open_file(const fuse_file_info* file, const OpenFiles::Work& work) {
    return reply([&] { return mounted().files.use(handle_of(file), work); });
}

// Without `file`, it opens `path` for writing, just for this. With it, `path` may be null.
int on_writable_file(const char* path, const fuse_file_info* file,
                     const std::function<Result<>(File&)>& work) {
    const auto on_own = [&](ByteStore&, File* own) { return work(*own); };
    if (file != nullptr) return on_open_file(file, on_own);
    return reply([&]() -> Result<> {
        OpenFiles& files = mounted().files;
        OpenFiles::Handle* handle = TRY(files.open(path, true));
        Result<> done = files.use(handle, on_own);
        TRY(files.release(handle));
        return done;
    });
}

Ownership callers_ownership(mode_t mode) {
    return {fuse_get_context()->uid, fuse_get_context()->gid, mode & 07777};
}

struct stat posix_status(const EntryStatus& entry) {
    const auto time_of = [](int64_t ns) {
        const int64_t fraction = (ns % ns_in_second + ns_in_second) % ns_in_second;
        return timespec{(ns - fraction) / ns_in_second, fraction};
    };
    struct stat status {};
    status.st_mode = entry.owner.mode | (entry.kind == EntryStatus::Kind::directory ? S_IFDIR
                                         : entry.kind == EntryStatus::Kind::link    ? S_IFLNK
                                                                                    : S_IFREG);
    status.st_nlink = 1;
    status.st_uid = entry.owner.uid;
    status.st_gid = entry.owner.gid;
    status.st_size = static_cast<off_t>(entry.size);
    // A file that is kept in its descriptor has no blocks, and tar would take it for a hole.
    status.st_blocks = static_cast<blkcnt_t>(
        divide_up(std::max<uint64_t>(entry.allocated, entry.size == 0 ? 0 : 1), 512));
    status.st_blksize = MiB;
    status.st_atim = status.st_mtim = time_of(entry.modified);
    status.st_ctim = time_of(entry.changed);
    return status;
}

// Other members change the volume, so the kernel may remember nothing about it.
void* mount_init(fuse_conn_info* connection, fuse_config* config) {
    // But an open file is locked, so there is no need to look it up again before each read().
    connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
    config->entry_timeout = config->attr_timeout = config->negative_timeout = 0;
    return &mounted();
}

// For fstat() too, the kernel gives only the path that the file had when it was opened.
int mount_getattr(const char* path, struct stat* status, fuse_file_info* file) {
    return reply([&]() -> Result<> {
        OpenFiles& files = mounted().files;
        const auto open = TRY(file != nullptr ? files.status(handle_of(file)) : files.status(path));
        if (!open && path == nullptr) return fail(Code::stale, "an open file has been lost");
        *status = posix_status(open ? *open : TRY(mounted().datastore.stat(path)));
        return {};
    });
}

int mount_readlink(const char* path, char* buffer, size_t size) {
    return reply([&]() -> Result<> {
        for (const auto& [name, fact] : TRY(mounted().datastore.stat(path)).more) {
            if (name != "target") continue;
            buffer[std::get<std::string>(fact).copy(buffer, size - 1)] = '\0';
            return {};
        }
        return fail(Code::invalid, "{} is not a link", path);
    });
}

int mount_readdir(const char* path, void* list, fuse_fill_dir_t add, off_t /*offset*/,
                  fuse_file_info* /*file*/, fuse_readdir_flags /*flags*/) {
    return reply([&]() -> Result<> {
        for (const char* name : {".", ".."}) add(list, name, nullptr, 0, {});
        for (const EntryStatus& entry : TRY(mounted().datastore.list(path))) {
            const struct stat status = posix_status(entry);
            add(list, entry.name.c_str(), entry.damage.empty() ? &status : nullptr, 0, {});
        }
        return {};
    });
}

SpaceReport vmware_space() {
    MountState& state = mounted();
    std::call_once(state.counted, [&] {
        for (const auto& [name, fact] : state.datastore.info().value_or(Facts())) {
            if (name == "total-bytes") state.vmware_space.total_bytes = std::get<uint64_t>(fact);
            if (name == "free-bytes") state.vmware_space.free_bytes = std::get<uint64_t>(fact);
        }
    });
    return state.vmware_space;
}

int mount_statfs(const char* /*path*/, struct statvfs* status) {
    return reply([&]() -> Result<> {
        Volume* volume = mounted().datastore.own();
        const SpaceReport space = volume == nullptr ? vmware_space() : TRY(volume->space());
        status->f_bsize = status->f_frsize = 4 * KiB;
        status->f_blocks = space.total_bytes / status->f_frsize;
        status->f_bfree = status->f_bavail = space.free_bytes / status->f_frsize;
        status->f_files = space.total_files;
        status->f_ffree = status->f_favail = space.free_files;
        status->f_namemax = longest_name;
        return {};
    });
}

int mount_open(const char* path, fuse_file_info* file) {
    return reply([&]() -> Result<> {
        OpenFiles& files = mounted().files;
        const bool emptying = (file->flags & O_TRUNC) != 0;
        auto* handle = TRY(files.open(path, emptying || (file->flags & O_ACCMODE) != O_RDONLY));
        file->fh = std::bit_cast<uintptr_t>(handle);
        if (!emptying) return {};
        Result<> emptied =
            files.use(handle, [](ByteStore& store, File*) { return store.resize(0); });
        if (!emptied) (void)files.release(handle);
        return emptied;
    });
}

int mount_create(const char* path, mode_t mode, fuse_file_info* file) {
    const auto handle = mounted().files.create(path, callers_ownership(mode));
    // Another member has made it since the kernel looked.
    if (failed_with(handle, Code::exists) && (file->flags & O_EXCL) == 0) {
        return mount_open(path, file);
    }
    if (!handle) return errno_reply(handle.error());
    file->fh = std::bit_cast<uintptr_t>(*handle);
    return 0;
}

int mount_release(const char* /*path*/, fuse_file_info* file) {
    return reply([&] { return mounted().files.release(handle_of(file)); });
}

int mount_read(const char* /*path*/, char* buffer, size_t size, off_t offset,
               fuse_file_info* file) {
    const int failure = on_open_file(file, [&](ByteStore& store, File*) -> Result<> {
        const uint64_t end = TRY(store.size());
        size = std::min(size, end - std::min<uint64_t>(offset, end));
        return size == 0 ? Result<>()
                         : store.read(offset, Bytes(reinterpret_cast<uint8_t*>(buffer), size));
    });
    return failure != 0 ? failure : static_cast<int>(size);
}

int mount_write(const char* /*path*/, const char* buffer, size_t size, off_t offset,
                fuse_file_info* file) {
    const int failure = on_open_file(file, [&](ByteStore& store, File*) {
        return store.write(offset, bytes_of({buffer, size}), Durability::cached);
    });
    return failure != 0 ? failure : static_cast<int>(size);
}

// For close() too, which is the last call that can tell a program of a lost write.
int mount_flush(const char* /*path*/, fuse_file_info* file) {
    return on_open_file(file, [](ByteStore& store, File* own) {
        return own != nullptr && own->lock_mode() == LockMode::exclusive ? store.flush()
                                                                         : Result<>();
    });
}

int mount_fsync(const char* path, int /*data_only*/, fuse_file_info* file) {
    return mount_flush(path, file);
}

off_t mount_lseek(const char* /*path*/, off_t from, int whence, fuse_file_info* file) {
    uint64_t offset = from;
    uint64_t end = 0;
    const int failure = on_open_file(file, [&](ByteStore& store, File*) -> Result<> {
        for (end = TRY(store.size()); offset < end;) {
            const Run run = TRY(store.describe(offset, end - offset));
            if (run.zeros == (whence == SEEK_HOLE)) break;
            offset += run.length;
        }
        return {};
    });
    if (failure != 0) return failure;
    if (static_cast<uint64_t>(from) >= end || (whence == SEEK_DATA && offset >= end)) return -ENXIO;
    return static_cast<off_t>(offset);
}

int mount_truncate(const char* path, off_t size, fuse_file_info* file) {
    return on_writable_file(path, file, [&](File& own) { return own.resize(size); });
}

// Holes get their blocks by being written, and a new end gets them as a thick file's does.
Result<> allocate_range(File& file, uint64_t offset, uint64_t end) {
    const uint64_t size = TRY(file.size());
    for (const Buffer zeros(MiB); offset < std::min(end, size);) {
        const Run run = TRY(file.describe(offset, std::min({end, size, offset + MiB}) - offset));
        if (run.zeros && !run.allocated) {
            TRY(file.write(offset, zeros.bytes(0, run.length), Durability::cached));
        }
        offset += run.length;
    }
    if (offset > size) TRY(file.resize(offset));
    return end > size ? file.resize(end, Provision::thick) : Result<>();
}

int mount_fallocate(const char* /*path*/, int mode, off_t offset, off_t length,
                    fuse_file_info* file) {
    if (mode != 0 && mode != (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)) return -EOPNOTSUPP;
    return on_open_file(file, [&](ByteStore&, File* own) -> Result<> {
        const uint64_t start = offset;
        if (mode == 0) return allocate_range(*own, start, start + length);
        const uint64_t end = std::min(start + length, TRY(own->size()));
        return start < end ? own->write_zeros(start, end - start, Space::release) : Result<>();
    });
}

// The volume may run `change` after a caller that waited too long has gone.
int change_attributes(const char* path, const fuse_file_info* file, const AttributeEdit& change) {
    const auto entry = file != nullptr ? EntryStatus() : mounted().datastore.stat(path);
    if (!entry) return errno_reply(entry.error());
    if (entry->kind == EntryStatus::Kind::directory) {
        return reply([&]() -> Result<> {
            Volume* volume = TRY(mounted().datastore.writable(path));
            return volume->edit_directory(TRY(VolumePath::parse(path)), change);
        });
    }
    return on_writable_file(path, file, [&](File& own) -> Result<> {
        TRY(own.flush());
        Descriptor descriptor = TRY(own.descriptor());
        change(descriptor.owner, descriptor.modified);
        return own.set_attributes(descriptor.owner, descriptor.modified);
    });
}

int mount_chmod(const char* path, mode_t mode, fuse_file_info* file) {
    return change_attributes(path, file,
                             [=](Ownership& owner, int64_t&) { owner.mode = mode & 07777; });
}

int mount_chown(const char* path, uid_t uid, gid_t gid, fuse_file_info* file) {
    return change_attributes(path, file, [=](Ownership& owner, int64_t&) {
        if (uid != static_cast<uid_t>(-1)) owner.uid = uid;
        if (gid != static_cast<gid_t>(-1)) owner.gid = gid;
    });
}

int mount_utimens(const char* path, const timespec times[2], fuse_file_info* file) {
    timespec time = times[1];
    if (time.tv_nsec == UTIME_OMIT) return 0;
    if (time.tv_nsec == UTIME_NOW) clock_gettime(CLOCK_REALTIME, &time);
    constexpr int64_t latest = INT64_MAX / ns_in_second - 1;
    return change_attributes(path, file, [=](Ownership&, int64_t& modified) {
        modified = std::clamp<int64_t>(time.tv_sec, -latest, latest) * ns_in_second + time.tv_nsec;
    });
}

int mount_mkdir(const char* path, mode_t mode) {
    return reply([&]() -> Result<> {
        Volume* volume = TRY(mounted().datastore.writable(path));
        return volume->make_directory(TRY(VolumePath::parse(path)), callers_ownership(mode));
    });
}

int mount_remove(const char* path) {
    return reply([&]() -> Result<> {
        return TRY(mounted().datastore.writable(path))->remove(TRY(VolumePath::parse(path)));
    });
}

int mount_rename(const char* from, const char* to, unsigned flags) {
    if ((flags & ~RENAME_NOREPLACE) != 0) return -EINVAL;
    return reply([&] {
        return mounted().files.rename(from, to, flags == 0 ? IfExists::replace : IfExists::fail);
    });
}

}  // namespace

fuse_operations mount_operations() {
    return {.getattr = mount_getattr,
            .readlink = mount_readlink,
            .mkdir = mount_mkdir,
            .unlink = mount_remove,
            .rmdir = mount_remove,
            .rename = mount_rename,
            .chmod = mount_chmod,
            .chown = mount_chown,
            .truncate = mount_truncate,
            .open = mount_open,
            .read = mount_read,
            .write = mount_write,
            .statfs = mount_statfs,
            .flush = mount_flush,
            .release = mount_release,
            .fsync = mount_fsync,
            .readdir = mount_readdir,
            .init = mount_init,
            .create = mount_create,
            .utimens = mount_utimens,
            .fallocate = mount_fallocate,
            .lseek = mount_lseek};
}

}  // namespace vmfs::tool
