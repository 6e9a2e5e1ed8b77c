// SPDX-License-Identifier: GPL-2.0-or-later
// An open file of a volume. Its I/O needs a task; the rest works from any thread.
// It must be destroyed before its Volume.
#pragma once

#include "base/store.h"
#include "cluster/disk_lock.h"
#include "volume/descriptor.h"
#include "volume/path.h"

namespace vmfs {

class OpenFile;

// What to do when a new name is taken by a file. A directory is never replaced.
enum class IfExists { fail, replace };

class File final : public ByteStore {
public:
    explicit File(std::shared_ptr<OpenFile> file) : file_(std::move(file)) {}
    File(const File&) = delete;
    File& operator=(const File&) = delete;
    // Closes in the background, unless close() has been called.
    ~File() override;

    Result<uint64_t> size() override;
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> flush() override;
    Result<> resize(uint64_t size) override;
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space) override;
    // Only a thin file gives space back.
    Result<> discard(uint64_t offset, uint64_t length) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;

    // Flushes, but only if some write would otherwise not outlive this process.
    Result<> commit();

    // Provisions the new part at least this firmly. An empty file takes on this provisioning.
    Result<> resize(uint64_t size, Provision provision);

    // LockMode::free means that it holds no lock, caches nothing, and can only be read.
    [[nodiscard]] LockMode lock_mode() const;
    // Between shared and exclusive.
    Result<> change_lock(LockMode mode);
    // The two halves of a migration: flush, unlock and leave a mark; take the mark and reread.
    // A hand-over that timed out may still happen; activate() takes it back.
    Result<> hand_over();
    Result<> activate(LockMode mode);

    // Gives a file from Volume::create_file() its name, once its contents are durable.
    Result<> link(const VolumePath& path, IfExists if_exists);
    // Takes its name away, which needs the exclusive lock, and closes it.
    Result<> remove(const VolumePath& path);
    Result<> set_attributes(const Ownership& owner, int64_t modified);

    // As last committed.
    Result<Descriptor> descriptor();
    [[nodiscard]] FileId id() const;
    [[nodiscard]] Provision provision() const;
    // False for a file small enough to be kept in its descriptor or in sub-blocks.
    [[nodiscard]] bool has_blocks() const;

    Result<> close();

private:
    const std::shared_ptr<OpenFile> file_;
    bool is_closed_ = false;
};

}  // namespace vmfs
