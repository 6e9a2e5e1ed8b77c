// SPDX-License-Identifier: GPL-2.0-or-later
// Whole disks, for programs other than QEMU, which builds its chains from nodes.
//
//   auto disk = TRY(Chain::open({runtime}, files, "vm/disk-000002.vmdk"));
//   TRY(disk->top().read(0, buffer));
#pragma once

#include "vmdk/ancestry.h"
#include "vmdk/create.h"
#include "vmdk/paths.h"

namespace vmfs::vmdk {

enum class OpenMode { read, write };

// Opens a local path or a URL that exists. A missing file is Code::not_found.
using OpenFile =
    std::function<Result<std::shared_ptr<ByteStore>>(const std::string& path, OpenMode mode)>;

struct ChainOptions {
    std::vector<std::string> allowed = {};  // see Confinement
    size_t writable_links = 0;              // counted from the top
    uint64_t table_cache_size = default_table_cache_size;
};

Result<DescriptorFile> read_descriptor(const OpenFile& open, const std::string& path,
                                       OpenMode mode = OpenMode::read);
// The path of a delta's parent, whose CID may not match.
Result<std::string> find_parent(const OpenFile& open, const DescriptorFile& child,
                                const std::vector<std::string>& allowed);
// One link, without its parent.
Result<std::unique_ptr<Link>> open_link(const Environment& environment, const OpenFile& open,
                                        const std::string& path, OpenMode mode,
                                        const std::vector<std::string>& allowed,
                                        std::shared_ptr<TableCache> cache);

class Chain {
public:
    // A failure stops the work.
    using Progress = std::function<Result<>(uint64_t done, uint64_t total)>;

    static Result<std::unique_ptr<Chain>> open(const Environment& environment, const OpenFile& open,
                                               const std::string& path,
                                               const ChainOptions& options = {});

    [[nodiscard]] Link& top() const { return *links_.front(); }
    // From the top down to the base.
    [[nodiscard]] const std::vector<std::unique_ptr<Link>>& links() const { return links_; }
    // The top link's entries, and those that it inherits.
    [[nodiscard]] std::vector<Setting> database() const;

    // Writes all that the links above `depth` hold into the link at `depth`, which must be
    // writable. The top reads the same at every moment, after a crash too.
    Result<> merge_into(size_t depth, const Progress& progress);

    // Without this, the files look as after a crash.
    Result<> close();

private:
    // The length of the first run that some link above `depth` has, or that none has.
    Result<std::pair<uint64_t, bool>> owned_above(size_t depth, uint64_t offset);

    std::vector<std::unique_ptr<Link>> links_;
    std::unique_ptr<Ancestry> ancestry_;
};

// Opens each file once. It reads none, so it needs a task only if `open` does.
Result<std::vector<ExtentFile>> open_extent_files(const DescriptorFile& descriptor,
                                                  const Confinement& confinement,
                                                  const OpenFile& open, OpenMode mode,
                                                  const ExtentFile& device = {});

}  // namespace vmfs::vmdk
