// SPDX-License-Identifier: GPL-2.0-or-later
#include "open_files.h"

#include <algorithm>

#include "base/sync.h"

namespace vmfs::tool {
namespace {

// The kernel tells a mount of a close only after the closing program has gone on.
constexpr Duration lock_patience = 500ms;

using Opened = Result<OpenFiles::Handle*>;

Opened patiently(Runtime& runtime, const std::function<Opened()>& attempt) {
    for (const Instant deadline = runtime.now() + lock_patience;; runtime.sleep(20ms)) {
        Opened handle = attempt();
        if (!failed_with(handle, Code::locked) || runtime.now() >= deadline) return handle;
    }
}

// Nothing if `path` no longer leads to `file`.
Result<std::optional<Descriptor>> descriptor_at(Volume& volume, const std::string& path,
                                                const File& file) {
    const auto named = volume.stat(TRY(VolumePath::parse(path)));
    if (failed_with(named, Code::not_found) || failed_with(named, Code::not_directory)) {
        return std::nullopt;
    }
    if (TRY(named).file != file.id()) return std::nullopt;
    return TRY(named->descriptor);
}

}  // namespace

struct OpenFiles::Handle {
    std::string path;
    std::unique_ptr<ByteStore> store;  // null if it could not be opened again after a rename
    File* own = nullptr;
    bool writing = false;
    unsigned users = 1;
};

OpenFiles::OpenFiles(Runtime& runtime, Loop& loop, Datastore& datastore)
    : runtime_(runtime), datastore_(datastore), loop_(loop) {}

OpenFiles::~OpenFiles() {
    for (const auto& handle : handles_) (void)detach(*handle);
}

Result<> OpenFiles::attach(Handle& handle, bool writing) {
    if (writing) {
        Volume* volume = TRY(datastore_.writable(handle.path));
        if (handle.own == nullptr) {
            handle.store =
                TRY(volume->open_file(TRY(VolumePath::parse(handle.path)), LockMode::exclusive));
        } else if (!handle.writing) {
            TRY(handle.own->change_lock(LockMode::exclusive));
        }
        handle.writing = true;
    } else if (!handle.store) {
        handle.store = TRY(datastore_.open_for_reading(handle.path));
    }
    handle.own = dynamic_cast<File*>(handle.store.get());
    return {};
}

Result<> OpenFiles::detach(Handle& handle) {
    const auto store = std::move(handle.store);
    File* own = std::exchange(handle.own, nullptr);
    return own == nullptr ? Result<>() : own->close();
}

OpenFiles::Handle* OpenFiles::add(std::unique_ptr<Handle> handle) {
    return handles_.emplace_back(std::move(handle)).get();
}

// A VMware file is shared with nobody, so that each open sees it as it now is.
OpenFiles::Handle* OpenFiles::find(const std::string& path) const {
    const auto found = std::ranges::find_if(
        handles_, [&](const auto& each) { return each->own != nullptr && each->path == path; });
    return found == handles_.end() ? nullptr : found->get();
}

// The kernel has one cache for each path, so two files cannot be open under the same one.
Result<> OpenFiles::require_unmoved(const Handle& handle) {
    if (TRY(descriptor_at(*datastore_.own(), handle.path, *handle.own))) return {};
    return fail(Code::locked,
                "another member has moved the folder of the file that is open here as {}; close "
                "that file before using the path again",
                handle.path);
}

Opened OpenFiles::open(const std::string& path, bool writing) {
    return patiently(runtime_, [&]() -> Opened {
        const std::unique_lock lock(mutex_);
        if (Handle* known = find(path)) {
            TRY(require_unmoved(*known));
            TRY(attach(*known, writing));
            ++known->users;
            return known;
        }
        auto handle = std::make_unique<Handle>(Handle{path});
        TRY(attach(*handle, writing));
        return add(std::move(handle));
    });
}

Opened OpenFiles::create(const std::string& path, const Ownership& owner) {
    const VolumePath name = TRY(VolumePath::parse(path));
    return patiently(runtime_, [&]() -> Opened {
        const std::unique_lock lock(mutex_);
        if (const Handle* known = find(path)) TRY(require_unmoved(*known));
        auto file = TRY(TRY(datastore_.writable(path))->create_file(name, owner, IfExists::fail));
        TRY(file->link(name, IfExists::fail));
        File* own = file.get();
        return add(std::make_unique<Handle>(Handle{path, std::move(file), own, true}));
    });
}

Result<> OpenFiles::release(Handle* handle) {
    const std::unique_lock lock(mutex_);
    if (--handle->users > 0) return {};
    Result<> closed = detach(*handle);
    std::erase_if(handles_, [&](const auto& each) { return each.get() == handle; });
    return closed;
}

Result<> OpenFiles::use(Handle* handle, const Work& work) {
    const std::shared_lock lock(mutex_);
    if (!handle->store) {
        return fail(Code::stale, "{} was taken by another member as it was renamed", handle->path);
    }
    return run_on(runtime_, loop_, [&] { return work(*handle->store, handle->own); });
}

// By its path if that can be done: File::descriptor() does not wait through an outage.
Result<std::optional<EntryStatus>> OpenFiles::status_of(const Handle* handle) {
    if (handle == nullptr || handle->own == nullptr) return std::nullopt;
    File& file = *handle->own;
    auto descriptor = TRY(descriptor_at(*datastore_.own(), handle->path, file));
    if (!descriptor) descriptor = TRY(file.descriptor());
    return EntryStatus{.size = TRY(file.size()),
                       .allocated = descriptor->allocated(),
                       .owner = descriptor->owner,
                       .modified = descriptor->modified,
                       .changed = descriptor->changed};
}

Result<std::optional<EntryStatus>> OpenFiles::status(const Handle* handle) {
    const std::shared_lock lock(mutex_);
    return status_of(handle);
}

Result<std::optional<EntryStatus>> OpenFiles::status(const std::string& path) {
    const std::shared_lock lock(mutex_);
    return status_of(find(path));
}

// A volume renames only what nobody has open, so our own handle lets go for that long.
Result<> OpenFiles::rename(const std::string& from, const std::string& to, IfExists if_exists) {
    Volume* volume = TRY(datastore_.writable(from));
    const VolumePath old_name = TRY(VolumePath::parse(from));
    const VolumePath new_name = TRY(VolumePath::parse(to));
    const std::unique_lock lock(mutex_);
    Handle* moved = find(from);
    if (moved != nullptr) TRY(require_unmoved(*moved));
    const FileId id = moved == nullptr ? FileId() : moved->own->id();
    if (moved != nullptr) TRY(detach(*moved));

    Result<> renamed = volume->rename(old_name, new_name, if_exists);
    for (const auto& handle : handles_) {
        if (renamed && (handle->path + "/").starts_with(from + "/")) {
            handle->path.replace(0, from.size(), to);
        }
    }
    if (moved != nullptr && attach(*moved, moved->writing) && moved->own->id() != id) {
        TRY(detach(*moved));
    }
    return renamed;
}

}  // namespace vmfs::tool
