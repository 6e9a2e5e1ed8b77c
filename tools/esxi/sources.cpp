// SPDX-License-Identifier: GPL-2.0-or-later
#include "sources.h"

#include "base/text.h"
#include "lun/address.h"
#include "vmdk/paths.h"

namespace vmfs::tool {

std::string SourceFile::url() const {
    return join_url(store->lun, path);
}

SourceFile SourceFile::folder() const {
    return {store, path.substr(0, std::max<size_t>(path.rfind('/'), 1))};
}

SourceFile SourceFile::child(std::string_view name) const {
    return {store, fmt::format("{}/{}", path == "/" ? "" : path, name)};
}

Result<esxi::FileStatus> SourceFile::stat() const {
    return store->volume->stat(path, esxi::Volume::LastLink::follow);
}

Result<std::unique_ptr<ByteStore>> SourceFile::open() const {
    return store->volume->open_file(path, {.force = store->read_held});
}

Result<SourceFile> Sources::at(std::string_view url) const {
    const UrlParts parts = TRY(split_url(vmdk::canonical(url)));
    const bool host_path = parts.path.starts_with("/vmfs/volumes/");
    for (const SourceStore& store : stores_) {
        if (!host_path && store.lun == parts.lun) return SourceFile{&store, parts.path};
        if (const auto path = store.volume->own_path(parts.path)) return SourceFile{&store, *path};
    }
    return fail(Code::not_found, "{} is on another datastore; name its LUN with --datastore",
                printable(parts.path));
}

Result<SourceFile> Sources::find(const SourceFile& folder,
                                 const std::vector<std::string>& spellings) const {
    std::optional<Error> first_miss;
    for (const std::string& name : spellings) {
        const SourceFile named =
            name.starts_with('/') ? SourceFile{folder.store, name} : folder.child(name);
        Result<SourceFile> file = at(named.url());
        const auto status = file ? file->stat() : Failure(file.error());
        if (status) return file;
        if (status.error().code != Code::not_found) return Failure(status.error());
        if (!first_miss) first_miss = status.error();
    }
    return Failure(first_miss.value_or(Error{Code::not_found, "no file is named"}));
}

}  // namespace vmfs::tool
