// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/local_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <vector>

namespace vmfs {
namespace {

std::vector<iovec> first_pieces(IoVector data) {
    std::vector<iovec> pieces;
    data.for_each([&](Bytes piece) {
        if (pieces.size() < IOV_MAX) pieces.push_back({piece.data(), piece.size()});
    });
    return pieces;
}

int errno_of(int returned) {
    return returned < 0 ? errno : 0;
}

}  // namespace

int read_fully(int fd, uint64_t offset, IoVector data) {
    while (data.size() > 0) {
        const auto pieces = first_pieces(data);
        const ssize_t done =
            preadv(fd, pieces.data(), static_cast<int>(pieces.size()), static_cast<off_t>(offset));
        if (done < 0 && errno == EINTR) continue;
        if (done < 0) return errno;
        if (done == 0) break;
        offset += done;
        data = data.slice(done, data.size() - done);
    }
    data.fill_zeros();
    return 0;
}

int write_fully(int fd, uint64_t offset, IoVector data, Durability durability) {
    const int flags = durability == Durability::forced ? RWF_DSYNC : 0;
    while (data.size() > 0) {
        const auto pieces = first_pieces(data);
        const ssize_t done = pwritev2(fd, pieces.data(), static_cast<int>(pieces.size()),
                                      static_cast<off_t>(offset), flags);
        if (done < 0 && errno == EINTR) continue;
        if (done <= 0) return done < 0 ? errno : ENOSPC;
        offset += done;
        data = data.slice(done, data.size() - done);
    }
    return 0;
}

Result<std::unique_ptr<LocalFile>> LocalFile::open(Runtime& runtime, const std::string& path,
                                                   Mode mode) {
    // Without O_NONBLOCK, opening a FIFO would hang before we could refuse it.
    int flags = O_CLOEXEC | O_NONBLOCK | (mode == Mode::read ? O_RDONLY : O_RDWR);
    if (mode == Mode::create) flags |= O_CREAT | O_EXCL;
    const int fd = ::open(path.c_str(), flags, 0666);
    if (fd < 0) return fail_errno(errno, fmt::format("cannot open {}", path));
    auto file = std::make_unique<LocalFile>(runtime, path, fd);

    struct stat status {};
    if (fstat(fd, &status) < 0) return fail_errno(errno, path);
    if (S_ISDIR(status.st_mode)) return fail(Code::is_directory, "{} is a directory", path);
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode)) {
        return fail(Code::invalid, "{} is neither a plain file nor a block device", path);
    }
    return file;
}

LocalFile::~LocalFile() {
    close(fd_);
}

Result<> LocalFile::blocking(std::string_view verb, const std::function<int()>& call) {
    int number = 0;
    runtime_.offload([&] { number = call(); });
    if (number != 0) return fail_errno(number, fmt::format("cannot {} {}", verb, path_));
    return {};
}

Result<uint64_t> LocalFile::size() {
    const off_t end = lseek(fd_, 0, SEEK_END);
    if (end < 0) return fail_errno(errno, path_);
    return end;
}

Result<> LocalFile::read(uint64_t offset, IoVector data) {
    return blocking("read", [&] { return read_fully(fd_, offset, data); });
}

Result<> LocalFile::write(uint64_t offset, IoVector data, Durability durability) {
    return blocking("write", [&] { return write_fully(fd_, offset, data, durability); });
}

Result<> LocalFile::flush() {
    return blocking("flush", [&] { return errno_of(fdatasync(fd_)); });
}

Result<> LocalFile::resize(uint64_t size) {
    return blocking("resize", [&] { return errno_of(ftruncate(fd_, static_cast<off_t>(size))); });
}

Result<Run> LocalFile::describe(uint64_t offset, uint64_t length) {
    const auto start = static_cast<off_t>(offset);
    const off_t data = lseek(fd_, start, SEEK_DATA);
    if (data < 0 && errno == ENXIO) return Run{length, true, false};
    if (data > start) return Run{std::min<uint64_t>(length, data - start), true, false};
    // A file system that knows no holes fails both calls, and then all is data.
    const off_t hole = lseek(fd_, start, SEEK_HOLE);
    return Run{.length = hole > start ? std::min<uint64_t>(length, hole - start) : length};
}

}  // namespace vmfs
