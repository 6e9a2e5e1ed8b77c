// SPDX-License-Identifier: GPL-2.0-or-later
#include "open_files.h"

#include <algorithm>

#include "base/sync.h"

namespace vmfs::tool {
namespace {

// The kernel tells a mount of a close only after the closing program has gone on.
constexpr Duration lock_patience = 500ms;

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

Result<OpenFiles::Handle*> OpenFiles::open(const std::string& path, bool writing) {
    const auto attempt = [&]() -> Result<Handle*> {
        const std::unique_lock lock(mutex_);
        // A VMware file is shared with nobody, so that each open sees it as it now is.
        for (const auto& known : handles_) {
            if (known->own == nullptr || known->path != path) continue;
            TRY(attach(*known, writing));
            ++known->users;
            return known.get();
        }
        auto handle = std::make_unique<Handle>(Handle{path});
        TRY(attach(*handle, writing));
        return add(std::move(handle));
    };
    for (const Instant deadline = runtime_.now() + lock_patience;; runtime_.sleep(20ms)) {
        auto handle = attempt();
        if (!failed_with(handle, Code::locked) || runtime_.now() >= deadline) return handle;
    }
}

Result<OpenFiles::Handle*> OpenFiles::create(const std::string& path, const Ownership& owner) {
    const VolumePath name = TRY(VolumePath::parse(path));
    const std::unique_lock lock(mutex_);
    auto file = TRY(TRY(datastore_.writable(path))->create_file(name, owner, IfExists::fail));
    TRY(file->link(name, IfExists::fail));
    File* own = file.get();
    return add(std::make_unique<Handle>(Handle{path, std::move(file), own, true}));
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

std::optional<uint64_t> OpenFiles::size_if_open(const std::string& path) {
    const std::shared_lock lock(mutex_);
    for (const auto& handle : handles_) {
        if (handle->own == nullptr || handle->path != path) continue;
        if (const auto size = handle->own->size()) return *size;
    }
    return std::nullopt;
}

// A volume renames only what nobody has open, so our own handle lets go for that long.
Result<> OpenFiles::rename(const std::string& from, const std::string& to, IfExists if_exists) {
    Volume* volume = TRY(datastore_.writable(from));
    const VolumePath old_name = TRY(VolumePath::parse(from));
    const VolumePath new_name = TRY(VolumePath::parse(to));
    const std::unique_lock lock(mutex_);
    const auto open = std::ranges::find_if(
        handles_, [&](const auto& each) { return each->own != nullptr && each->path == from; });
    Handle* moved = open == handles_.end() ? nullptr : open->get();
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
