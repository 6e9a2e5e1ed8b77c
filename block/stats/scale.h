// SPDX-License-Identifier: GPL-2.0-or-later
// Bucket limits, and the way from a value to its bucket.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <initializer_list>
#include <span>

namespace vmfs::stats {

// A bucket holds the values above the limit before it, up to and including its own.
// One more bucket takes what is above the last limit.
class Scale {
public:
    static constexpr size_t most_buckets = 34;

    constexpr Scale(std::initializer_list<int64_t> limits) : count_(limits.size()) {
        limits_.fill(INT64_MAX);
        std::copy(limits.begin(), limits.end(), limits_.begin());
        for (unsigned bit = 0; bit < 63; bit++) {
            const int64_t power = int64_t{1} << bit;
            start_[bit] = search(0, bit == 0 ? 0 : power);
            start_[64 + bit] = search(0, -power - power);
        }
    }

    [[nodiscard]] constexpr std::span<const int64_t> limits() const {
        return {limits_.data(), count_};
    }
    [[nodiscard]] constexpr size_t buckets() const { return count_ + 1; }

    // The sign and the highest bit leave at most four limits to compare with.
    [[nodiscard]] constexpr uint8_t bucket(int64_t value) const {
        const int64_t sign = value >> 63;
        const auto magnitude = static_cast<uint64_t>(value ^ sign) | 1;
        return search(start_[(sign & 64) + (63 ^ std::countl_zero(magnitude))], value);
    }

private:
    [[nodiscard]] constexpr uint8_t search(size_t from, int64_t value) const {
        while (value > limits_[from]) from++;
        return static_cast<uint8_t>(from);
    }

    std::array<uint8_t, 128> start_{};
    std::array<int64_t, most_buckets> limits_{};
    size_t count_;
};

// vscsiStats' limits.
inline constexpr Scale length_scale{512,   1024,  2048,  4095,  4096,  8191,   8192,   16383, 16384,
                                    32768, 49152, 65535, 65536, 81920, 131072, 262144, 524288};
inline constexpr Scale seek_scale{-500000, -100000, -50000, -10000, -5000,  -1000, -500, -128, -64,
                                  -32,     -16,     -8,     -6,     -4,     -2,    -1,   0,    1,
                                  2,       4,       6,      8,      16,     32,    64,   128,  500,
                                  1000,    5000,    10000,  50000,  100000, 500000};
inline constexpr Scale outstanding_scale{1, 2, 4, 6, 8, 12, 16, 20, 24, 28, 32, 64};
inline constexpr Scale time_scale{1, 10, 100, 500, 1000, 5000, 15000, 30000, 50000, 100000};

// The heat maps' latency axis, in microseconds.
inline constexpr Scale heat_scale{1,     2,     4,     8,      16,     32,     64,
                                  128,   256,   512,   1024,   2048,   4096,   8192,
                                  16384, 32768, 65536, 131072, 262144, 524288, 1048576};

// Buckets of equal relative width: each power of two is cut into 2^Bits of them.
template <unsigned Bits>
struct LogScale {
    // Enough for values below 2^63.
    static constexpr size_t buckets = size_t{64 - Bits} << Bits;

    static constexpr size_t bucket(uint64_t value) {
        const size_t shift = 63 - Bits - std::countl_zero(value | (1U << Bits));
        return (shift << Bits) + (value >> shift);
    }
    static constexpr uint64_t lowest(size_t bucket) {
        const size_t shift = std::max<size_t>(bucket >> Bits, 1) - 1;
        return uint64_t{bucket - (shift << Bits)} << shift;
    }
};

}  // namespace vmfs::stats
