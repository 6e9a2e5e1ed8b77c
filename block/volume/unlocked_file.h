// SPDX-License-Identifier: GPL-2.0-or-later
// Reads a file without its lock, while another member may be writing it: for an inactive
// node, and for force-share. It caches nothing, and looks again after each read, so it
// never returns bytes of a block that has passed to another file.
#pragma once

#include "volume/descriptor.h"

namespace vmfs {

class UnlockedFile {
public:
    UnlockedFile(const Disk& disk, const Layout& layout, FileId file)
        : disk_(disk.with(disk.lun().bounded())), layout_(layout), file_(file) {}

    // Within one block.
    [[nodiscard]] Result<> read(uint64_t offset, IoVector data) const;
    [[nodiscard]] Result<Run> describe(uint64_t offset, uint64_t length) const;

private:
    [[nodiscard]] Result<> read_once(uint64_t offset, IoVector data) const;
    [[nodiscard]] Result<> until_steady(const std::function<Result<>()>& attempt) const;

    const Disk disk_;
    const Layout& layout_;
    const FileId file_;
};

// Copies what `content` has of the range, and zeros for the rest.
void copy_range(ConstBytes content, uint64_t offset, IoVector data);

}  // namespace vmfs
