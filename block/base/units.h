// SPDX-License-Identifier: GPL-2.0-or-later
// Sizes, rounding, and numbers that carry their unit in their type.
#pragma once

#include <compare>
#include <cstdint>

namespace vmfs {

inline constexpr uint64_t KiB = 1024;
inline constexpr uint64_t MiB = 1024 * KiB;
inline constexpr uint64_t GiB = 1024 * MiB;
inline constexpr uint64_t TiB = 1024 * GiB;

constexpr uint64_t divide_up(uint64_t value, uint64_t unit) {
    return value / unit + (value % unit != 0 ? 1 : 0);
}
constexpr uint64_t round_up(uint64_t value, uint64_t unit) {
    return divide_up(value, unit) * unit;
}
constexpr uint64_t round_down(uint64_t value, uint64_t unit) {
    return value - value % unit;
}

// A position in one address space. Positions in different spaces do not mix.
template <typename Space>
struct Position {
    uint64_t value = 0;

    constexpr auto operator<=>(const Position&) const = default;
    constexpr Position operator+(uint64_t distance) const { return {value + distance}; }
    constexpr uint64_t operator-(Position other) const { return value - other.value; }
    constexpr explicit operator bool() const { return value != 0; }
};

}  // namespace vmfs
