// SPDX-License-Identifier: GPL-2.0-or-later
// A folder of this machine. Its files use direct I/O where the file system has it.
#pragma once

#include "flash/world.h"

namespace vmfs::flash {

enum class FileOp { read, write, write_durably, flush };

// Returns 0 or an errno. Bytes past the end of the file read as zeros.
using Transfer = int (*)(FileOp op, int fd, uint64_t offset, Bytes bytes);
// For a caller that has a thread to itself.
int transfer_blocking(FileOp op, int fd, uint64_t offset, Bytes bytes);

class LocalFolder final : public Folder {
public:
    // Nothing is checked until it is used.
    LocalFolder(Runtime& runtime, const std::string& path, Transfer transfer);

    [[nodiscard]] const std::string& path() const override { return path_; }
    Result<std::vector<Entry>> list() override;
    Result<std::shared_ptr<ByteStore>> open(const std::string& name, Access access) override;
    Result<> remove(const std::string& name) override;
    Result<std::shared_ptr<void>> take_turn() override;
    Result<bool> is_nested_with(const Copy& copy) override;

private:
    Runtime& runtime_;
    const std::string path_;
    const Transfer transfer_;
};

// Without "." and "..", and from the root.
std::string absolute_path(const std::string& path);
// Returns 0 or an errno. The lock lasts until the descriptor is closed.
int lock_whole_file(int fd);
// Makes the names in it durable. Returns 0 or an errno.
int sync_folder(const std::string& path);

}  // namespace vmfs::flash
