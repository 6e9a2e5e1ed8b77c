// SPDX-License-Identifier: GPL-2.0-or-later
// A whole LUN as a ByteStore that can only be read. It sends nothing but reads.
#pragma once

#include "lun/lun.h"

namespace vmfs {

class LunStore final : public ByteStore {
public:
    explicit LunStore(std::shared_ptr<Lun> lun) : lun_(std::move(lun)) {}

    Result<uint64_t> size() override { return lun_->info().size; }
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> flush() override { return {}; }
    Result<> resize(uint64_t size) override;

private:
    const std::shared_ptr<Lun> lun_;
};

// Lun::read() for a range of any alignment.
Result<> read_unaligned(Lun& lun, uint64_t offset, IoVector data, const Terms& terms);

}  // namespace vmfs
