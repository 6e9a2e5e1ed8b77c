// SPDX-License-Identifier: GPL-2.0-or-later
// streamOptimized extents: compressed grains, in any of the three layouts.
#pragma once

#include "vmdk/stream_writer.h"

namespace vmfs::vmdk {

class StreamExtent final : public TabledExtent {
public:
    static Result<std::unique_ptr<Extent>> open(const ExtentSetup& setup, SparseHeader header);
    StreamExtent(const ExtentSetup& setup, SparseHeader header)
        : TabledExtent(setup, std::move(header)), writer_lock_(setup.context.environment.runtime) {}

    [[nodiscard]] bool compressed() const override { return true; }
    Result<Piece> map(uint64_t offset, uint64_t length) override;
    Result<> unpack(uint64_t offset, IoVector data) override;
    Result<> begin_writing() override;
    Result<> write(uint64_t offset, IoVector data) override;
    Result<> commit() override;
    Result<> settle() override;
    Result<> check(Repair repair, Findings& findings) override;

private:
    using Grain = std::vector<uint8_t>;

    Result<> check_last_grain();
    Result<Buffer> read_packed(uint64_t at, uint64_t start, ConstBytes& packed);
    Result<std::shared_ptr<Grain>> inflate(uint64_t at, uint64_t start);

    bool directory_at_end_ = false;
    TaskMutex writer_lock_;
    std::unique_ptr<StreamWriter> writer_;
    std::atomic<bool> unfinished_{false};  // the writer has had a write since its last ending
};

}  // namespace vmfs::vmdk
