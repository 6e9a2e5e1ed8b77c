// SPDX-License-Identifier: GPL-2.0-or-later
// The node below a QEMU driver, as a ByteStore. QEMU rounds its size up to 512 bytes.
#pragma once

#include "base/store.h"

struct BdrvChild;

namespace vmfs::qemu {

class ChildStore final : public ByteStore {
public:
    // `name` is for messages.
    ChildStore(BdrvChild* child, std::string name) : child_(child), name_(std::move(name)) {}

    Result<uint64_t> size() override;
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> flush() override;
    Result<> resize(uint64_t size) override;
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space) override;
    Result<> discard(uint64_t offset, uint64_t length) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;

private:
    Result<> outcome(std::string_view verb, int64_t returned) const;

    BdrvChild* const child_;
    const std::string name_;
};

}  // namespace vmfs::qemu
