// SPDX-License-Identifier: GPL-2.0-or-later
// Where a descriptor is kept, alone in a file or inside a sparse extent, and how it is
// rewritten there so that a crash leaves the old text or the new.
#pragma once

#include <memory>

#include "base/store.h"
#include "vmdk/descriptor.h"

namespace vmfs::vmdk {

class DescriptorFile {
public:
    // `path` is for messages. If the file is only an extent, the error is
    // Code::unformatted, and says which file to open.
    static Result<DescriptorFile> read(std::shared_ptr<ByteStore> file, std::string path);

    [[nodiscard]] const Descriptor& descriptor() const { return descriptor_; }
    [[nodiscard]] const std::string& path() const { return path_; }
    [[nodiscard]] const std::shared_ptr<ByteStore>& file() const { return file_; }
    [[nodiscard]] bool embedded() const { return at_ != 0; }
    // The extent that an embedded descriptor lies in, whatever its line calls the file.
    [[nodiscard]] std::optional<size_t> own_extent() const;

    // Durable on return.
    Result<> rewrite(Descriptor changed);

private:
    Result<> load();
    Result<> write_journal(const std::string& text);
    Result<> write_in_place(const std::string& text);

    std::shared_ptr<ByteStore> file_;
    std::string path_;
    Descriptor descriptor_;
    uint64_t at_ = 0;
    uint64_t room_ = 0;        // the embedded area's size, or the file's
    uint64_t old_size_ = 0;    // bytes in place that may be other than NUL
    uint64_t journal_at_ = 0;  // within the room; 0 if there is no journal
    bool torn_ = false;        // the text in place may not be the descriptor
};

}  // namespace vmfs::vmdk
