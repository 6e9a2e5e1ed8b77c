// SPDX-License-Identifier: GPL-2.0-or-later
// The files that a mount has open. All the handles on one file share one cluster lock,
// which is exclusive from the first open for writing until the last close.
//
// Its methods are for plain threads, any number at once.
#pragma once

#include <shared_mutex>

#include "access/datastore.h"

namespace vmfs::tool {

class OpenFiles {
public:
    struct Handle;
    // `own` is null on a VMware volume.
    using Work = std::function<Result<>(ByteStore& store, File* own)>;

    // `loop` gets connections to the LUN, so it must outlive the datastore.
    OpenFiles(Runtime& runtime, Loop& loop, Datastore& datastore);
    ~OpenFiles();

    Result<Handle*> open(const std::string& path, bool writing);
    Result<Handle*> create(const std::string& path, const Ownership& owner);
    Result<> release(Handle* handle);

    // Runs `work` in a task.
    Result<> use(Handle* handle, const Work& work);
    // Of a file of our own volume that is open, wherever another member has moved its folder.
    Result<std::optional<EntryStatus>> status(const Handle* handle);
    Result<std::optional<EntryStatus>> status(const std::string& path);

    Result<> rename(const std::string& from, const std::string& to, IfExists if_exists);

private:
    [[nodiscard]] Handle* find(const std::string& path) const;
    Result<> require_unmoved(const Handle& handle);
    Result<std::optional<EntryStatus>> status_of(const Handle* handle);
    Result<> attach(Handle& handle, bool writing);
    static Result<> detach(Handle& handle);
    Handle* add(std::unique_ptr<Handle> handle);

    Runtime& runtime_;
    Datastore& datastore_;
    Loop& loop_;
    std::shared_mutex mutex_;  // shared for I/O; exclusive to change a handle or the list
    std::vector<std::unique_ptr<Handle>> handles_;
};

}  // namespace vmfs::tool
