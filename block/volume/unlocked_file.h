// SPDX-License-Identifier: GPL-2.0-or-later
// Reads a file without its lock, while another member may be writing it: for an inactive
// node, and for force-share. It caches nothing, and looks again after each read, so it
// never returns bytes of a block that has passed to another file.
#pragma once

#include "volume/descriptor.h"
#include "volume/leaf_reader.h"
#include "volume/mount.h"

namespace vmfs {

class UnlockedFile {
public:
    UnlockedFile(Mount& mount, FileId file)
        : mount_(mount), disk_(mount.disk.with(mount.disk.lun().bounded())), file_(file) {}

    // Within one block.
    [[nodiscard]] Result<> read(uint64_t offset, IoVector data) const;
    [[nodiscard]] Result<Run> describe(uint64_t offset, uint64_t length) const;

    // Repeats a reading of the file's metadata for as long as a change may explain its failure.
    [[nodiscard]] Result<> until_steady(const std::function<Result<>()>& attempt) const;

private:
    [[nodiscard]] Result<Overlay> journaled() const;
    [[nodiscard]] Result<LeafContent> leaf_under(const Overlay& journal, uint64_t offset) const;
    [[nodiscard]] Result<> read_once(uint64_t offset, IoVector data) const;

    Mount& mount_;
    const Disk disk_;
    const FileId file_;
};

// Copies what `content` has of the range, and zeros for the rest.
void copy_range(ConstBytes content, uint64_t offset, IoVector data);

}  // namespace vmfs
