// SPDX-License-Identifier: GPL-2.0-or-later
// An LRU cache's miss ratio at every size, in constant memory (the SHARDS method).
//
// Only blocks whose hash is under a threshold are followed. A reuse distance among
// them, divided by the sampling rate, estimates the true one. The threshold starts
// at "all", and falls whenever too many blocks are followed.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

class MissRatioEstimator {
public:
    // A power of two.
    explicit MissRatioEstimator(uint64_t block_size) : block_bits_(std::countr_zero(block_size)) {}

    // A read or a write.
    void add(const Command& command) {
        if (command.length == 0) return;
        const size_t side = index_of(command.kind);
        const uint64_t first = command.offset >> block_bits_;
        const uint64_t last = (command.offset + command.length - 1) >> block_bits_;
        references_[side] += last - first + 1;
        for (uint64_t block = first; block <= last; block++) {
            const uint64_t key = scramble(block);
            if (key <= threshold_) [[unlikely]]
                follow(key, side);
        }
    }

    [[nodiscard]] Curve curve() const;

private:
    static constexpr size_t most_followed = 16384;
    // Each use of a followed block gets the next stamp. Stamp 0 means "none".
    static constexpr size_t stamps = 2 * most_followed;
    static constexpr size_t words = stamps / 64;
    static constexpr size_t slots = 2 * most_followed;
    using Distances = LogScale<4>;

    // A key stands for its block. Each run of 256 blocks starts at a random key (the
    // constants are SplitMix64's) and steps by the golden ratio. So every block has the
    // same chance, yet a range gets its fair share of samples.
    static uint64_t scramble(uint64_t block) {
        constexpr uint64_t golden = 0x9e3779b97f4a7c15;
        uint64_t run = (block / 256 + 1) * golden;
        run = (run ^ (run >> 30)) * 0xbf58476d1ce4e5b9;
        return (run ^ (run >> 27)) * 0x94d049bb133111eb + block * golden;
    }

    void follow(uint64_t key, size_t side);
    uint16_t& slot_of(uint64_t key);
    uint16_t new_stamp(uint64_t key);
    void flip(size_t stamp, int change);
    [[nodiscard]] size_t used_after(size_t stamp) const;
    void renumber();

    unsigned block_bits_;
    uint64_t threshold_ = UINT64_MAX;
    std::array<uint64_t, 2> references_{};  // all blocks read, and written
    double weight_ = 1;                     // 1 / the sampling rate
    size_t followed_ = 0;
    size_t next_stamp_ = 1;

    // Estimated references, for reads and writes: to new blocks, and by reuse distance.
    std::array<double, 2> first_uses_{};
    std::array<std::array<double, 2>, Distances::buckets> reuses_{};

    std::array<uint64_t, words> live_{};      // the stamps that are a block's latest
    std::array<uint16_t, words + 1> sums_{};  // a Fenwick tree of live_'s bit counts
    std::array<uint16_t, slots> table_{};     // key to stamp, by linear probing
    std::array<uint64_t, stamps> keys_{};     // stamp to key
};

}  // namespace vmfs::stats
