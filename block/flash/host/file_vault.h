// SPDX-License-Identifier: GPL-2.0-or-later
// The vault of a disk that is not on a volume: a file that holds it twice, so that neither a
// torn write nor a bad sector loses it.
#pragma once

#include "base/local_file.h"
#include "flash/vault.h"

namespace vmfs::flash {

class FileVault {
public:
    FileVault(Runtime& runtime, std::string path) : runtime_(runtime), path_(std::move(path)) {}

    // Needs no lock. A missing or empty file has no vault.
    static Result<std::optional<Vault>> peek(Runtime& runtime, const std::string& path);

    // Makes the file if it is missing. Fails with Code::locked if somebody else has it.
    static Result<std::unique_ptr<FileVault>> lock(Runtime& runtime, const std::string& path);

    [[nodiscard]] const std::optional<Vault>& vault() const { return image_.vault; }
    // A file that has been deleted is made again. If it cannot be, a dirty vault fails with
    // Code::not_found.
    Result<> write(const Vault& vault);

private:
    struct Image {
        uint64_t holds = 0;  // how many times it has been locked
        std::optional<Vault> vault;
    };
    static Result<Image> read_image(ByteStore& file);
    Result<> write_image(Image image);
    Result<> replace_deleted_file(const Vault& vault);

    Runtime& runtime_;
    const std::string path_;
    std::unique_ptr<LocalFile> file_;
    Image image_;
};

}  // namespace vmfs::flash
