// SPDX-License-Identifier: GPL-2.0-or-later
// One open file: its lock, and the hand-off between requests and metadata work.
//
// Requests pass `gate_` as sharers, on their own loops. Work that takes blocks away or
// changes the file's form closes the gate. Work on the volume's loop also takes `editing_`,
// always after the gate.
#pragma once

#include "volume/bitmaps.h"
#include "volume/block_io.h"
#include "volume/names.h"
#include "volume/notes.h"
#include "volume/raw_device.h"
#include "volume/small_file.h"

namespace vmfs {

class OpenFile : public std::enable_shared_from_this<OpenFile> {
public:
    OpenFile(Mount& mount, MappingCache& cache, FileId file, std::string path);

    // From any loop.
    Result<> read(uint64_t offset, IoVector data);
    Result<> write(uint64_t offset, IoVector data, Durability durability);
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space);
    Result<> discard(uint64_t offset, uint64_t length);
    Result<> flush();
    Result<> commit();
    Result<Run> describe(uint64_t offset, uint64_t length);
    Result<Extent> locate(uint64_t offset, uint64_t length);
    Result<> fill(uint64_t offset, uint64_t length,
                  const std::function<Result<>(VolumeOffset)>& fill);
    Result<> outdate_bitmaps();
    // A request to the LUN that the file maps, under the file's lock.
    Result<> use_device(bool writes, const std::function<Result<>(RawDevice&)>& request);

    // From any thread.
    uint64_t size() { return io_.size(); }
    [[nodiscard]] LockMode mode() const { return mode_; }
    [[nodiscard]] Provision provision() const { return provision_; }
    [[nodiscard]] bool is_tree() const { return is_tree_; }
    [[nodiscard]] FileId id() const { return held_.file; }
    [[nodiscard]] const std::string& path() const { return path_; }
    [[nodiscard]] uint64_t lock_generation() const { return lock_generation_; }
    // Null unless the file is a raw device mapping.
    [[nodiscard]] RawDevice* device() const { return device_.get(); }
    // As of the last locking or change.
    std::string warning();
    void keep_blocks_in_place() { compacts_ = false; }
    Mount& mount() { return mount_; }

    // On the volume's loop.
    // Starts out with this lock, or with none. On failure the lock is released.
    Result<> start(const HeldLock& held);
    Result<> change_lock(LockMode mode, bool activation);
    Result<> hand_over();
    Result<> resize(uint64_t size, std::optional<Provision> provision);
    Result<> link(const VolumePath& path, IfExists if_exists);
    Result<> unlink(const VolumePath& path);
    Result<> set_attributes(const Ownership& owner, int64_t modified);
    Result<Descriptor> descriptor();
    Result<> close();

    // Also on the volume's loop, and in open_file_services.cpp.
    Result<> snapshot_into(OpenFile& copy);
    Result<> take_contents_of(OpenFile& other);
    Result<uint64_t> compact();
    Result<> set_note(const Note& note);
    Result<> become_mapping(const DeviceMapping& mapping);
    Result<std::vector<StoredBitmap>> bitmaps(bool with_bits);
    Result<> store_bitmaps(const std::vector<StoredBitmap>& bitmaps, bool are_final);

    // Runs a job that takes this file on the volume's loop.
    template <typename Function>
    auto call(Wait wait, Function job) {
        return mount_.service.call(
            wait, [self = shared_from_this(), work = std::move(job)] { return work(*self); });
    }

private:
    class Solitude;

    template <typename Step>
    Result<> serve(uint64_t offset, Step step);
    Result<> enter();
    Result<> check_writable(uint64_t offset, uint64_t length);
    Result<> make_room_for(uint64_t end);
    Result<> read_piece(uint64_t offset, IoVector data);
    Result<> write_piece(uint64_t offset, IoVector data, Durability durability);
    Result<> flush_first_writes();
    Result<> write_alone(uint64_t offset, IoVector data);
    Result<> zero_what_is_written(uint64_t offset, uint64_t end);
    Result<> unwrite(uint64_t offset, uint64_t end, Space space);
    void nudge();

    // `offset` is that of the request which has the need.
    Result<> meet(Need need, uint64_t offset = 0);
    Result<> meet_alone(Need need, uint64_t offset = 0);
    Result<Need> meet_while_editing(Need need, uint64_t offset);
    Result<> commit_solid_grains(const Job& on_durable);
    Result<> write_while_alone(uint64_t offset, ConstBytes data);
    // Needs `editing_` for its answer to last: a caller that has stopped waiting closes the file.
    Result<> check_exclusive();
    Result<> outdate_annex();
    Result<> load_notes(const Descriptor& descriptor);
    Result<uint64_t> fold(uint64_t leaf, uint64_t budget);
    Result<bool> compact_a_little();
    Result<> write_copy(uint64_t offset, const SmallContent& data);
    Result<> store_small(SmallContent content, bool as_tree);
    Result<> load();
    Result<> prepare_for_writing();
    Result<> clear_tail();
    Result<> finish_device_writes();
    Result<> finish_writing();
    Result<> take_lock(LockMode mode, bool activation);
    Result<> resize_alone(uint64_t size, std::optional<Provision> provision);
    void keep_house();

    Mount& mount_;
    Lun& lun_;
    const std::string path_;
    HeldLock held_;
    std::atomic<LockMode> mode_{LockMode::free};
    std::atomic<Provision> provision_{Provision::thin};
    std::atomic<uint64_t> lock_generation_{0};
    std::atomic<bool> is_tree_{false};
    std::atomic<bool> annex_is_current_{false};
    std::atomic<bool> tail_is_dirty_{false};  // growth could uncover old bytes
    std::atomic<bool> compacts_{true};
    uint64_t next_to_compact_ = 0;  // a leaf
    bool may_share_ = false;
    std::unique_ptr<RawDevice> device_;     // set by the first start()
    std::atomic<bool> is_modified_{false};  // since its time was last recorded
    bool is_nameless_ = false;
    bool has_mark_ = false;
    bool has_housekeeper_ = false;
    SmallContent small_;
    BlockIo io_;

    TaskMutex changing_lock_;
    TaskMutex owning_;  // one leaf at a time is made the file's own
    TaskMutex gate_;
    TaskMutex editing_;
    TaskMutex answering_early_;  // held by a commit that may outlast its flush

    std::mutex mutex_;  // guards the rest
    Condition housekeeper_;
    std::string warning_;
    bool is_nudged_ = false;
    bool is_closed_ = false;
};

// Holds all requests and all other metadata work off.
class OpenFile::Solitude {
public:
    explicit Solitude(OpenFile& file) : gate_(file.gate_), editing_(file.editing_) {}

private:
    const std::unique_lock<TaskMutex> gate_;
    const std::unique_lock<TaskMutex> editing_;
};

}  // namespace vmfs
