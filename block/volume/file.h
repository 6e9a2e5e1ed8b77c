// SPDX-License-Identifier: GPL-2.0-or-later
// An open file of a volume. Its I/O needs a task; the rest works from any thread.
// It must be destroyed before its Volume.
#pragma once

#include "base/store.h"
#include "cluster/disk_lock.h"
#include "lun/unflushed_writes.h"
#include "volume/bitmaps.h"
#include "volume/descriptor.h"
#include "volume/leaf_reader.h"
#include "volume/notes.h"
#include "volume/path.h"

namespace vmfs {

class Offloads;
class OpenFile;
struct DeviceMapping;

// What to do when a new name is taken by a file. A directory is never replaced.
enum class IfExists { fail, replace };

using AttributeEdit = std::function<void(Ownership& owner, int64_t& modified)>;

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
    // For a file without a lock: takes one in the background, however long its holder needs to be
    // found dead. The caller must use it for nothing until await_lock() has succeeded.
    void lock_later(LockMode mode);
    [[nodiscard]] bool was_lock_deferred() const { return later_lock_ != nullptr; }
    Result<> await_lock();
    // The two halves of a migration: flush, unlock and leave a mark; take the mark and reread.
    // A hand-over that timed out may still happen; activate() takes it back.
    Result<> hand_over();
    Result<> activate(LockMode mode);

    // Gives a file from Volume::create_file() its name, once its contents are durable.
    Result<> link(const VolumePath& path, IfExists if_exists);
    // Takes its name away, which needs the exclusive lock, and closes it.
    Result<> remove(const VolumePath& path);
    Result<> set_attributes(const Ownership& owner, int64_t modified);

    // Gives `copy`, an empty file from create_file(), the data of this one, which is locked.
    Result<> snapshot_into(File& copy);
    // Trades data with a file from create_file(), atomically. Closing that deletes the old data.
    Result<> take_contents_of(File& other);
    // Frees the blocks that it kept only because of snapshots that are gone. Returns their bytes.
    Result<uint64_t> compact();

    // Where the first run of a range lies on the LUN. Code::unsupported without blocks or a lock.
    Result<Extent> locate(uint64_t offset, uint64_t length);
    // These are for whole grains within one block, none of them written yet. Otherwise, or if
    // the array declines, they fail with Code::unsupported and change nothing.
    Result<> offload_copy(File& source, uint64_t from, uint64_t to, uint64_t length);
    Result<> offload_zeros(uint64_t offset, uint64_t length);
    [[nodiscard]] bool may_offload_from(File& source);
    // For a file whose blocks somebody reads or writes behind its back.
    void keep_blocks_in_place();

    Result<std::vector<Note>> notes();
    // One without a value or a warning is removed.
    Result<> set_note(Note note);
    // Why the file's data is out of date, as of its last locking. Empty if it is not.
    [[nodiscard]] std::string warning() const;

    Result<std::vector<StoredBitmap>> bitmaps(bool with_bits);
    // With `are_final`, they count as consistent until the next change to the data.
    Result<> store_bitmaps(std::vector<StoredBitmap> bitmaps, bool are_final);
    // Marks the stored bitmaps inconsistent, as any write does.
    Result<> outdate_bitmaps();

    // Null unless it is a raw device mapping.
    [[nodiscard]] const DeviceMapping* mapping() const;
    [[nodiscard]] uint32_t sector_size() const;
    // Sends a command to the LUN of a physical mapping. Its answer is in `command`.
    Result<> pass_through(RawCommand& command, IoVector data);

    // Goes up with each change of the lock's holders.
    [[nodiscard]] uint64_t lock_generation() const;
    // As last committed.
    Result<Descriptor> descriptor();
    [[nodiscard]] FileId id() const;
    [[nodiscard]] Provision provision() const;
    // False for a file small enough to be kept in its descriptor or in sub-blocks.
    [[nodiscard]] bool has_blocks() const;

    Result<> close();

private:
    friend class Volume;
    struct LaterLock {
        explicit LaterLock(Runtime& runtime) : ended(runtime) {}
        Event ended;
        Result<> outcome;
        std::atomic<bool> is_held{false};
    };

    [[nodiscard]] Lun& lun() const;

    const std::shared_ptr<OpenFile> file_;
    std::shared_ptr<LaterLock> later_lock_;
    UnflushedWrites unflushed_;
    bool is_closed_ = false;
};

}  // namespace vmfs
