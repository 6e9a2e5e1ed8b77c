// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/host/local_folder.h"

#include <dirent.h>
#include <fcntl.h>
#include <glib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <filesystem>

#include "base/local_file.h"
#include "base/sync.h"
#include "base/text.h"

namespace vmfs::flash {
namespace {

class FlashFile final : public ByteStore {
public:
    FlashFile(Runtime& runtime, std::string path, int fd, Transfer transfer)
        : runtime_(runtime), path_(std::move(path)), fd_(fd), transfer_(transfer) {}
    FlashFile(const FlashFile&) = delete;
    FlashFile& operator=(const FlashFile&) = delete;
    ~FlashFile() override { close(fd_); }

    Result<uint64_t> size() override {
        struct stat status {};
        if (fstat(fd_, &status) < 0) return fail_errno(errno, path_);
        return status.st_size;
    }
    Result<> read(uint64_t offset, IoVector data) override {
        return move("read", FileOp::read, offset, data);
    }
    Result<> write(uint64_t offset, IoVector data, Durability durability) override {
        return move("write",
                    durability == Durability::forced ? FileOp::write_durably : FileOp::write,
                    offset, data);
    }
    Result<> flush() override { return outcome("flush", transfer_(FileOp::flush, fd_, 0, {})); }

    Result<> resize(uint64_t size) override {
        const uint64_t old_size = TRY(this->size());
        struct statvfs space {};
        if (size > old_size && fstatvfs(fd_, &space) == 0 && space.f_blocks != 0 &&
            (size - old_size) / space.f_frsize > space.f_bavail) {
            return fail(Code::no_space, "the folder is full: only {} is free",
                        human_size(space.f_bavail * space.f_frsize));
        }
        int number = 0;
        runtime_.offload([&] {
            const auto length = static_cast<off_t>(size);
            if (size > old_size && fallocate(fd_, 0, 0, length) < 0 && errno != EOPNOTSUPP)
                number = errno;
            if (ftruncate(fd_, number == 0 ? length : static_cast<off_t>(old_size)) < 0)
                number = errno;
        });
        return outcome("resize", number);
    }

private:
    Result<> move(std::string_view verb, FileOp op, uint64_t offset, IoVector data) {
        int number = 0;
        data.for_each([&](Bytes piece) {
            if (number == 0) number = transfer_(op, fd_, offset, piece);
            offset += piece.size();
        });
        return outcome(verb, number);
    }

    Result<> outcome(std::string_view verb, int number) const {
        if (number != 0) return fail_errno(number, fmt::format("cannot {} {}", verb, path_));
        return {};
    }

    Runtime& runtime_;
    const std::string path_;
    const int fd_;
    const Transfer transfer_;
};

std::optional<Folder::Entry> look_at_file(int folder, const char* name) {
    struct stat status {};
    if (fstatat(folder, name, &status, AT_SYMLINK_NOFOLLOW) < 0 || !S_ISREG(status.st_mode))
        return std::nullopt;
    // One that we may not open is somebody else's.
    struct flock range {
        .l_type = F_WRLCK
    };
    const int fd = openat(folder, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd >= 0) {
        fcntl(fd, F_OFD_GETLK, &range);
        close(fd);
    }
    return Folder::Entry{name, static_cast<uint64_t>(status.st_size), range.l_type != F_UNLCK};
}

}  // namespace

int transfer_blocking(FileOp op, int fd, uint64_t offset, Bytes bytes) {
    if (op == FileOp::read) return read_fully(fd, offset, bytes);
    if (op == FileOp::flush) return fdatasync(fd) < 0 ? errno : 0;
    return write_fully(fd, offset, bytes,
                       op == FileOp::write ? Durability::cached : Durability::forced);
}

std::string absolute_path(const std::string& path) {
    const std::unique_ptr<char, void (*)(void*)> whole(
        g_canonicalize_filename(path.c_str(), nullptr), g_free);
    return whole.get();
}

int lock_whole_file(int fd) {
    struct flock range {
        .l_type = F_WRLCK
    };
    if (fcntl(fd, F_OFD_SETLK, &range) == 0) return 0;
    return errno == EAGAIN || errno == EACCES ? EBUSY : errno;
}

int sync_folder(const std::string& path) {
    const int fd = open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    const int number = fd < 0 || fsync(fd) < 0 ? errno : 0;
    if (fd >= 0) close(fd);
    return number;
}

LocalFolder::LocalFolder(Runtime& runtime, const std::string& path, Transfer transfer)
    : runtime_(runtime), path_(absolute_path(path)), transfer_(transfer) {}

Result<std::vector<Folder::Entry>> LocalFolder::list() {
    std::vector<Entry> entries;
    int number = 0;
    runtime_.offload([&] {
        DIR* folder = opendir(path_.c_str());
        if (folder == nullptr) {
            number = errno;
            return;
        }
        while (const dirent* each = readdir(folder)) {
            const std::string_view name = each->d_name;
            if (!name.ends_with(".log") && !name.ends_with(".index")) continue;
            if (auto entry = look_at_file(dirfd(folder), each->d_name))
                entries.push_back(std::move(*entry));
        }
        closedir(folder);
    });
    if (number != 0) return fail_errno(number, "cannot list " + path_);
    std::ranges::sort(entries, {}, &Entry::name);
    return entries;
}

Result<std::shared_ptr<ByteStore>> LocalFolder::open(const std::string& name, Access access) {
    const std::string path = fmt::format("{}/{}", path_, name);
    int flags = O_CLOEXEC | O_NOFOLLOW | (access == Access::peek ? O_RDONLY : O_RDWR);
    if (access == Access::create) flags |= O_CREAT | O_EXCL;
    std::shared_ptr<ByteStore> file;
    int number = 0;
    runtime_.offload([&] {
        const int fd = ::open(path.c_str(), flags | O_NONBLOCK, 0660);
        if (fd < 0) {
            number = errno;
            return;
        }
        file = std::make_shared<FlashFile>(runtime_, path, fd, transfer_);
        if (fcntl(fd, F_SETFL, O_DIRECT) < 0) fcntl(fd, F_SETFL, 0);
        if (access != Access::peek) number = lock_whole_file(fd);
        if (number == 0 && access == Access::create) number = sync_folder(path_);
    });
    if (number == EBUSY) return fail(Code::locked, "{} is in use", path);
    if (number != 0) return fail_errno(number, "cannot open " + path);
    return file;
}

Result<> LocalFolder::remove(const std::string& name) {
    const std::string path = fmt::format("{}/{}", path_, name);
    int number = 0;
    runtime_.offload([&] { number = unlink(path.c_str()) < 0 ? errno : 0; });
    if (number != 0) return fail_errno(number, "cannot delete " + path);
    return {};
}

Result<std::shared_ptr<void>> LocalFolder::take_turn() {
    const int fd = ::open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0) return fail_errno(errno, "cannot open the folder " + path_);
    std::shared_ptr<void> turn(this, [fd](void*) { close(fd); });
    const Instant until = runtime_.now() + turn_patience;
    while (flock(fd, LOCK_EX | LOCK_NB) < 0) {
        if (errno != EWOULDBLOCK) return fail_errno(errno, "cannot lock the folder " + path_);
        if (runtime_.now() > until)
            return fail(Code::locked, "another process keeps the folder {} locked", path_);
        runtime_.sleep(runtime_.jittered(5ms));
    }
    return turn;
}

// A log's name is random, so a folder that has it is that log's folder.
Result<bool> LocalFolder::is_nested_with(const Copy& copy) {
    namespace fs = std::filesystem;
    bool is_nested = false;
    runtime_.offload([&] {
        std::error_code ignored;
        const auto any_from = [&](const std::string& folder, const auto& matches) {
            for (fs::path at = fs::canonical(folder, ignored); at.has_relative_path();
                 at = at.parent_path()) {
                if (matches(at)) return true;
            }
            return false;
        };
        const auto has_log = [&](const fs::path& folder) {
            return fs::exists(folder / log_name(copy.id), ignored);
        };
        const auto is_ours = [&](const fs::path& folder) {
            return fs::equivalent(folder, path_, ignored);
        };
        is_nested =
            any_from(path_, has_log) || (has_log(copy.folder) && any_from(copy.folder, is_ours));
    });
    return is_nested;
}

}  // namespace vmfs::flash
