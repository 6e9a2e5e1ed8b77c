// SPDX-License-Identifier: GPL-2.0-or-later
// The VMware datastores that an import reads, and the names by which VMs refer to them.
#pragma once

#include <deque>

#include "esxi/volume.h"

namespace vmfs::tool {

struct SourceStore {
    std::string lun;  // as it goes into a URL
    std::shared_ptr<esxi::Volume> volume;
    bool read_held = false;
};

struct SourceFile {
    const SourceStore* store = nullptr;
    std::string path;  // without "." and ".."

    [[nodiscard]] std::string url() const;
    [[nodiscard]] SourceFile folder() const;
    [[nodiscard]] SourceFile child(std::string_view name) const;

    // These follow links.
    [[nodiscard]] Result<esxi::FileStatus> stat() const;
    [[nodiscard]] Result<std::unique_ptr<ByteStore>> open() const;
};

class Sources {
public:
    const SourceStore& add(SourceStore store) { return stores_.emplace_back(std::move(store)); }

    // `url` is on one of the stores. A path under /vmfs/volumes may lead to another.
    [[nodiscard]] Result<SourceFile> at(std::string_view url) const;
    // The first of `spellings` that exists, each a host's path or one relative to `folder`.
    [[nodiscard]] Result<SourceFile> find(const SourceFile& folder,
                                          const std::vector<std::string>& spellings) const;

private:
    std::deque<SourceStore> stores_;
};

}  // namespace vmfs::tool
