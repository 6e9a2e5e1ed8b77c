// SPDX-License-Identifier: GPL-2.0-or-later
// Hosted sparse and COWD extents, which grow as they are written.
//
// New grains go at the end of the file, where all reads as zeros. Tables change in
// memory, and reach the file at a commit, once the grains that they point at are
// durable. So the file is sound at every moment, and a crash loses only unflushed writes.
#pragma once

#include "vmdk/tabled_extent.h"

namespace vmfs::vmdk {

class SparseExtent final : public TabledExtent {
public:
    static Result<std::unique_ptr<Extent>> open(const ExtentSetup& setup, SparseHeader header);
    SparseExtent(const ExtentSetup& setup, SparseHeader header);

    bool is_blank() override;
    bool needs_repair() override { return header_.unclean && !writing_; }

    Result<> begin_writing() override;
    Result<> write(uint64_t offset, IoVector data) override;
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space) override;
    Result<> commit() override;
    Result<> settle() override;
    // In sparse_layout.cpp and sparse_check.cpp.
    Result<> resize(uint64_t size) override;
    Result<> make_empty() override;
    Result<> check(Repair repair, Findings& findings) override;

private:
    class Checker;
    struct Snapshot;
    // What is written to a range: `data`, or zeros if that is null.
    struct Content {
        const IoVector* data;
        uint64_t length;
        Space space = Space::keep;
    };

    Result<> reload();
    Result<> write_content(uint64_t offset, Content content);
    Result<uint64_t> write_piece(uint64_t offset, Content content);
    Result<> allocate(std::unique_lock<std::mutex>& lock, uint64_t offset, Content content,
                      bool from_parent);
    Result<> fill(uint64_t at, uint64_t offset, Content content, bool from_parent);
    Result<> point(std::unique_lock<std::mutex>& lock, uint64_t offset, uint64_t length,
                   uint32_t entry);
    // Takes space at the end of the file. Needs the lock.
    Result<uint64_t> reserve(uint64_t size);
    Result<> cover(uint64_t end);
    Snapshot take_snapshot();
    Result<> write_snapshot(Snapshot& snapshot);
    Result<> write_tables(Snapshot& snapshot, bool fresh);
    Result<> clear_entries(uint64_t offset);
    Result<> move_directories(SparseHeader& grown);
    [[nodiscard]] uint64_t metadata_end() const;
    [[nodiscard]] bool is_cut_in_metadata() const;

    std::map<uint64_t, uint64_t> filling_;  // from start to end, ranges being allocated; locked
    bool needs_barrier_ = false;            // locked
    TaskMutex growing_;
    std::atomic<uint64_t> file_size_{0};
    TaskMutex committing_;
    uint64_t durable_size_ = 0;  // under committing_
    bool writing_ = false;       // we have set uncleanShutdown
    bool checked_ = false;
};

}  // namespace vmfs::vmdk
