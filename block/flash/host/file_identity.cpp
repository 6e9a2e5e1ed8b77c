// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/host/file_identity.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <fstream>

namespace vmfs::flash {
namespace {

std::string first_line_of(const std::string& path) {
    std::string line;
    std::ifstream file(path);
    std::getline(file, line, '\n');
    return line.substr(0, line.find('\0'));
}

std::string block_device_identity(unsigned major, unsigned minor) {
    const std::string folder = fmt::format("/sys/dev/block/{}:{}/", major, minor);
    const std::string partition = first_line_of(folder + "partition");
    const std::string whole = partition.empty() ? folder : folder + "../";
    for (const char* name : {"dm/uuid", "md/uuid", "wwid", "device/wwid", "loop/backing_file"}) {
        const std::string id = first_line_of(whole + name);
        if (!id.empty()) return partition.empty() ? id : fmt::format("{} part {}", id, partition);
    }
    return {};
}

}  // namespace

std::string file_identity(const std::string& path) {
    struct statx file {};
    struct statfs system {};
    if (statx(AT_FDCWD, path.c_str(), 0, STATX_TYPE | STATX_INO | STATX_BTIME, &file) < 0)
        return {};
    if (S_ISBLK(file.stx_mode))
        return block_device_identity(file.stx_rdev_major, file.stx_rdev_minor);
    if (statfs(path.c_str(), &system) < 0) return {};
    // These may make their inode numbers up at each mount.
    const auto type = static_cast<uint32_t>(system.f_type);
    if (type == FUSE_SUPER_MAGIC || type == CIFS_SUPER_MAGIC || type == SMB2_SUPER_MAGIC) return {};
    // An inode's number is used again, but only some NFS clients can tell when it was made.
    if (type == NFS_SUPER_MAGIC || (file.stx_mask & STATX_BTIME) == 0)
        return fmt::format("inode {}", file.stx_ino);
    return fmt::format("inode {}, made at {}.{:09}", file.stx_ino, file.stx_btime.tv_sec,
                       file.stx_btime.tv_nsec);
}

}  // namespace vmfs::flash
