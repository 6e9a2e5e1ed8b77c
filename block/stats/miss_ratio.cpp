// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/miss_ratio.h"

#include <cmath>

namespace vmfs::stats {

uint16_t& MissRatioEstimator::slot_of(uint64_t key) {
    // A followed key's top bits are zero, and its lowest are the least mixed.
    size_t slot = (key ^ (key >> 20)) % slots;
    while (table_[slot] != 0 && keys_[table_[slot]] != key) slot = (slot + 1) % slots;
    return table_[slot];
}

void MissRatioEstimator::flip(size_t stamp, int change) {
    live_[stamp / 64] ^= uint64_t{1} << (stamp % 64);
    followed_ += change;
    for (size_t node = stamp / 64 + 1; node <= words; node += node & -node) sums_[node] += change;
}

uint16_t MissRatioEstimator::new_stamp(uint64_t key) {
    keys_[next_stamp_] = key;
    return static_cast<uint16_t>(next_stamp_++);
}

size_t MissRatioEstimator::used_after(size_t stamp) const {
    size_t through = std::popcount(live_[stamp / 64] << (63 - stamp % 64));
    for (size_t node = stamp / 64; node > 0; node &= node - 1) through += sums_[node];
    return followed_ - through;
}

void MissRatioEstimator::follow(uint64_t key, size_t side) {
    uint16_t& slot = slot_of(key);
    if (slot == 0) {
        first_uses_[side] += weight_;
    } else {
        const double distance = static_cast<double>(used_after(slot)) * weight_;
        reuses_[Distances::bucket(static_cast<uint64_t>(distance))][side] += weight_;
        flip(slot, -1);
    }
    slot = new_stamp(key);
    flip(slot, 1);

    if (followed_ > most_followed) {
        threshold_ -= threshold_ / 8;
        weight_ = 0x1p64 / static_cast<double>(threshold_);
        renumber();
    } else if (next_stamp_ == stamps) {
        renumber();
    }
}

// Closes the gaps between the live stamps, and drops the keys above the threshold.
void MissRatioEstimator::renumber() {
    table_.fill(0);
    next_stamp_ = 1;
    for (size_t word = 0; word < words; word++) {
        for (uint64_t bits = std::exchange(live_[word], 0); bits != 0; bits &= bits - 1) {
            const uint64_t key = keys_[64 * word + std::countr_zero(bits)];
            if (key > threshold_) continue;
            uint16_t& slot = slot_of(key);
            slot = new_stamp(key);
            live_[slot / 64] |= uint64_t{1} << (slot % 64);
        }
    }
    followed_ = next_stamp_ - 1;
    const auto live_before = [&](size_t word) {
        return std::clamp<size_t>(64 * word, 1, next_stamp_) - 1;
    };
    for (size_t node = 1; node <= words; node++) {
        sums_[node] = static_cast<uint16_t>(live_before(node) - live_before(node & (node - 1)));
    }
}

Curve MissRatioEstimator::curve() const {
    const double footprint = static_cast<double>(followed_) * weight_;
    const auto in_bytes = [&](double blocks) {
        return static_cast<uint64_t>(
            std::min(std::ldexp(blocks, static_cast<int>(block_bits_)), 0x1p63));
    };
    Curve curve{uint64_t{1} << block_bits_, 1 / weight_, in_bytes(footprint), {}};
    if (followed_ == 0) return curve;

    std::array<double, 2> misses = first_uses_;
    for (const auto& bucket : reuses_) misses = {misses[0] + bucket[0], misses[1] + bucket[1]};
    // Dividing by the true number of references, not the estimated one, corrects for
    // a very busy block that happens to be, or not to be, in the sample.
    const auto ratio = [](double missed, uint64_t references) {
        return references == 0 ? 1 : std::clamp(missed / static_cast<double>(references), 0.0, 1.0);
    };
    // A cache that holds only a few followed blocks says nothing.
    const double smallest = weight_ == 1 ? 1 : 32 * weight_;
    for (size_t bucket = 0; bucket + 1 < Distances::buckets; bucket++) {
        misses = {misses[0] - reuses_[bucket][0], misses[1] - reuses_[bucket][1]};
        const auto blocks = static_cast<double>(Distances::lowest(bucket + 1));
        if (blocks < smallest) continue;
        curve.points.push_back({in_bytes(blocks),
                                ratio(misses[0] + misses[1], references_[0] + references_[1]),
                                ratio(misses[0], references_[0])});
        if (blocks >= footprint) break;
    }
    return curve;
}

}  // namespace vmfs::stats
