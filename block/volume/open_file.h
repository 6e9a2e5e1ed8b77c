// SPDX-License-Identifier: GPL-2.0-or-later
// One open file: its lock, and the hand-off between requests and metadata work.
//
// Requests pass `gate_` as sharers, on their own loops. Work that takes blocks away or
// changes the file's form closes the gate. Work on the volume's loop also takes `editing_`,
// always after the gate.
#pragma once

#include "volume/block_io.h"
#include "volume/names.h"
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

    // From any thread.
    uint64_t size() { return io_.size(); }
    [[nodiscard]] LockMode mode() const { return mode_; }
    [[nodiscard]] Provision provision() const { return provision_; }
    [[nodiscard]] bool is_tree() const { return is_tree_; }
    [[nodiscard]] FileId id() const { return held_.file; }
    [[nodiscard]] const std::string& path() const { return path_; }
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
    Result<> close();

    // Runs a job that takes this file on the volume's loop.
    template <typename Function>
    auto call(Wait wait, Function job) {
        return mount_.service.call(
            wait, [self = shared_from_this(), work = std::move(job)] { return work(*self); });
    }

private:
    class Solitude;

    template <typename Step>
    Result<> serve(Step step);
    Result<> enter();
    Result<> check_writable(uint64_t offset, uint64_t length);
    Result<> make_room_for(uint64_t end);
    Result<> read_piece(uint64_t offset, IoVector data);
    Result<> write_piece(uint64_t offset, IoVector data, Durability durability);
    Result<> write_alone(uint64_t offset, IoVector data);
    Result<> zero_what_is_written(uint64_t offset, uint64_t end);
    Result<> unwrite(uint64_t offset, uint64_t end, Space space);
    void nudge();

    Result<> meet(Need need);
    Result<> meet_alone(Need need);
    Result<Need> meet_while_editing(Need need);
    Result<> write_copy(uint64_t offset, const SmallContent& data);
    Result<> store_small(SmallContent content, bool as_tree);
    Result<> load();
    Result<> prepare_for_writing();
    Result<> clear_tail();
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
    std::atomic<bool> is_tree_{false};
    std::atomic<bool> is_modified_{false};  // since its time was last recorded
    bool is_nameless_ = false;
    bool has_mark_ = false;
    bool has_housekeeper_ = false;
    SmallContent small_;
    BlockIo io_;

    TaskMutex changing_lock_;
    TaskMutex gate_;
    TaskMutex editing_;

    std::mutex mutex_;  // guards the rest
    Condition housekeeper_;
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
