// SPDX-License-Identifier: GPL-2.0-or-later
// Which slot holds which block of the disk: a hash table that is chained through the slots'
// own entries, in 15 bytes a slot.
#pragma once

#include "flash/log_format.h"

namespace vmfs::flash {

class BlockIndex {
public:
    // Block numbers have 38 bits.
    static constexpr uint64_t most_disk_size = block_size << 38;

    explicit BlockIndex(uint32_t slots);

    [[nodiscard]] std::optional<Slot> find(uint64_t block) const;
    [[nodiscard]] std::optional<uint64_t> block_in(Slot slot) const;
    // The slot must be empty. It replaces the block's old one, and keeps that one's uses.
    void insert(uint64_t block, Slot slot, unsigned uses = 0);
    void erase(uint64_t block);
    void erase(uint64_t first_block, uint64_t end_block);

    // How often it has been read since it was stored, up to 3.
    [[nodiscard]] unsigned uses(Slot slot) const { return tops_[slot] >> 6; }
    void use(Slot slot) { tops_[slot] += uses(slot) < 3 ? 64 : 0; }

    // Every slot with data has one, whether or not it is in the table.
    std::span<uint32_t> checksums(Slot first, size_t count) {
        return std::span(checksums_).subspan(first, count);
    }

    [[nodiscard]] uint32_t slots() const { return links_.size(); }
    [[nodiscard]] uint64_t blocks() const { return blocks_; }
    [[nodiscard]] uint64_t memory() const;

private:
    static constexpr Slot chain_end = UINT32_MAX;
    static constexpr Slot vacant = UINT32_MAX - 1;

    struct Link {
        uint32_t block = 0;  // its low bits
        Slot next = vacant;
    };

    [[nodiscard]] size_t bucket_of(uint64_t block) const;
    [[nodiscard]] uint64_t key(Slot slot) const {
        return uint64_t{tops_[slot] & 63U} << 32 | links_[slot].block;
    }

    std::vector<Slot> buckets_;
    std::vector<Link> links_;
    std::vector<uint8_t> tops_;  // the uses, and the block's high bits
    std::vector<uint32_t> checksums_;
    uint64_t blocks_ = 0;
};

}  // namespace vmfs::flash
