// SPDX-License-Identifier: GPL-2.0-or-later
// Writes a streamOptimized extent from front to back, while other threads compress the
// grains that come next. One call at a time.
#pragma once

#include <deque>

#include "vmdk/tabled_extent.h"

namespace vmfs::vmdk {

class StreamWriter {
public:
    using ReadParent = std::function<Result<>(uint64_t offset, IoVector data)>;

    // `footer` is that of a stream with no grains.
    StreamWriter(const ExtentSetup& setup, SparseHeader footer, ReadParent read_parent);

    // A grain may come in parts and in any order, but only once.
    Result<> write(uint64_t offset, IoVector data);
    // Ends the stream. A later write takes the ending back.
    Result<> finish();

    [[nodiscard]] const Table& directory() const { return directory_; }
    [[nodiscard]] uint64_t directory_at() const { return footer_.directory_at; }

private:
    struct Grain;

    Result<> gather(uint64_t offset, IoVector data);
    Result<> seal(uint64_t index);
    Result<> append_until(size_t waiting);
    Result<> append(const Grain& grain);
    Result<> append_table();
    Result<uint32_t> next_sector() const;
    Result<> write_out();
    Result<> write_ending();

    const ExtentSetup& setup_;
    SparseHeader footer_;
    const ReadParent read_parent_;
    std::map<uint64_t, std::shared_ptr<Grain>> partial_;
    std::map<uint64_t, std::vector<bool>> sealed_;    // for each table, its grains that have come
    std::deque<std::shared_ptr<Grain>> compressing_;  // in the order of the file
    Table directory_;
    Table table_;  // the one being filled; empty if none is
    uint64_t table_index_ = 0;
    std::string output_;  // goes to the file at output_at_
    uint64_t output_at_;
    bool has_ending_ = true;
    Result<> health_;  // after a failure, accepted writes are lost, so all else fails too
};

}  // namespace vmfs::vmdk
