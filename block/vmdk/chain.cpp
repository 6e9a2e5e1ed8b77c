// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/chain.h"

#include "base/text.h"
#include "vmdk/lineage.h"

namespace vmfs::vmdk {
namespace {

// The first of `paths` that exists, or else the first one's error.
Result<ExtentFile> open_first(const std::vector<std::string>& paths, const OpenFile& open,
                              OpenMode mode) {
    std::optional<Error> missing;
    for (const std::string& path : paths) {
        auto store = open(path, mode);
        if (!failed_with(store, Code::not_found)) return ExtentFile{TRY(std::move(store)), path};
        if (!missing) missing = store.error();
    }
    return Failure(missing.value_or(Error{Code::not_found, "the extent has no name"}));
}

}  // namespace

Result<std::vector<ExtentFile>> open_extent_files(const DescriptorFile& descriptor,
                                                  const Confinement& confinement,
                                                  const OpenFile& open, OpenMode mode,
                                                  const ExtentFile& device) {
    using Kind = ExtentSource::Kind;
    std::vector<ExtentFile> files;
    for (const ExtentSource& source : TRY(locate_extents(descriptor, confinement))) {
        ExtentFile file;
        if (source.first_user < files.size()) {
            file = files[source.first_user];
        } else if (source.kind == Kind::descriptor) {
            file = {descriptor.file(), descriptor.path()};
        } else if (source.kind == Kind::device) {
            file = device;
        } else if (source.kind == Kind::file) {
            file =
                TRY(about(fmt::format("an extent of {}", printable(descriptor.path())),
                          open_first(source.paths, open, source.writable ? mode : OpenMode::read)));
        }
        files.push_back(std::move(file));
    }
    return files;
}

Result<DescriptorFile> read_descriptor(const OpenFile& open, const std::string& path,
                                       OpenMode mode) {
    return DescriptorFile::read(TRY(open(path, mode)), path);
}

Result<std::string> find_parent(const OpenFile& open, const DescriptorFile& child,
                                const std::vector<std::string>& allowed) {
    const std::string folder = folder_of(child.path());
    const auto read = [&](const std::string& path) -> Result<Descriptor> {
        return TRY(read_descriptor(open, path)).descriptor();
    };
    return path_from(folder, TRY(locate_parent(child, {folder, allowed}, read)));
}

Result<std::unique_ptr<Link>> open_link(const Environment& environment, const OpenFile& open,
                                        const std::string& path, OpenMode mode,
                                        const std::vector<std::string>& allowed,
                                        std::shared_ptr<TableCache> cache) {
    DescriptorFile descriptor = TRY(read_descriptor(open, path, mode));
    auto files = TRY(open_extent_files(descriptor, {folder_of(path), allowed}, open, mode));
    return Link::open(environment, std::move(descriptor), std::move(files), std::move(cache));
}

Result<std::unique_ptr<Chain>> Chain::open(const Environment& environment, const OpenFile& open,
                                           const std::string& path, const ChainOptions& options) {
    auto chain = std::make_unique<Chain>();
    auto& links = chain->links_;
    const auto cache = std::make_shared<TableCache>(options.table_cache_size);
    std::vector<std::string> above;
    std::vector<Link*> parents;
    for (std::string next = path;;) {
        TRY(check_descent(above, canonical(next)));
        above.push_back(canonical(next));
        const OpenMode mode =
            links.size() < options.writable_links ? OpenMode::write : OpenMode::read;
        auto link = TRY(open_link(environment, open, next, mode, options.allowed, cache));
        if (!links.empty()) {
            Link& child = *links.back();
            TRY(check_parent(*link->descriptor(), *child.descriptor()));
            child.set_parent(link.get());
            parents.push_back(link.get());
        }
        const auto descriptor = links.emplace_back(std::move(link))->descriptor();
        if (!descriptor->descriptor().is_delta()) break;
        next = TRY(find_parent(open, *descriptor, options.allowed));
    }
    for (size_t depth = 0; depth < links.size(); depth++) {
        links[depth]->set_relatives(
            depth < parents.size() ? parents[depth] : nullptr,
            depth > 0 ? std::vector{links[depth - 1].get()} : std::vector<Link*>());
        if (depth < options.writable_links) TRY(links[depth]->recover());
    }
    if (!parents.empty()) {
        Link* base = parents.back();
        parents.pop_back();
        chain->ancestry_ = std::make_unique<Ancestry>(environment.runtime, parents, base, cache);
        chain->top().set_parent(chain->ancestry_.get());
    }
    return chain;
}

std::vector<Setting> Chain::database() const {
    std::vector<Setting> entries = top().descriptor()->descriptor().database();
    for (const auto& link : links_)
        inherit_database(entries, link->descriptor()->descriptor().database());
    return entries;
}

Result<std::pair<uint64_t, bool>> Chain::owned_above(size_t depth, uint64_t offset) {
    uint64_t length = top().capacity() - offset;
    for (size_t index = 0; index < depth; index++) {
        const Piece piece = TRY(links_[index]->map(offset, length));
        length = piece.length;
        if (piece.kind != Piece::Kind::absent) return std::pair(length, true);
    }
    return std::pair(length, false);
}

Result<> Chain::merge_into(size_t depth, const Progress& progress) {
    Link& target = *links_.at(depth);
    const uint64_t size = top().capacity();
    if (target.capacity() < size) TRY(target.resize(size));
    const Buffer buffer(4 * MiB);
    for (uint64_t offset = 0; offset < size;) {
        auto [length, owned] = TRY(owned_above(depth, offset));
        if (owned) {
            const Bytes bytes = buffer.bytes(0, length = std::min<uint64_t>(length, buffer.size()));
            TRY(top().read(offset, bytes));
            TRY(is_zero(bytes) ? target.write_zeros(offset, length, Space::release)
                               : target.write(offset, bytes, Durability::cached));
        }
        TRY(progress(offset += length, size));
    }
    TRY(target.resize(size));
    TRY(target.set_database(database()));
    return target.settle();
}

Result<> Chain::close() {
    Result<> outcome;
    for (const auto& link : links_) {
        Result<> settled = link->settle();
        if (outcome) outcome = std::move(settled);
    }
    return outcome;
}

}  // namespace vmfs::vmdk
