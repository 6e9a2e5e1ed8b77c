// SPDX-License-Identifier: GPL-2.0-or-later
// The kinds of field that VMware's structures are made of. All are little-endian.
#pragma once

#include <bit>
#include <string>

#include "base/bytes.h"
#include "base/units.h"

namespace vmfs::esxi {

using VolumeOffset = Position<struct VolumeSpace>;

class Fields {
public:
    explicit Fields(ConstBytes bytes) : bytes_(bytes) {}

    [[nodiscard]] uint8_t u8(size_t at) const { return load_le<uint8_t>(bytes_, at); }
    [[nodiscard]] uint16_t u16(size_t at) const { return load_le<uint16_t>(bytes_, at); }
    [[nodiscard]] uint32_t u32(size_t at) const { return load_le<uint32_t>(bytes_, at); }
    [[nodiscard]] uint64_t u64(size_t at) const { return load_le<uint64_t>(bytes_, at); }

    [[nodiscard]] ConstBytes bytes(size_t at, size_t length) const {
        INVARIANT(at <= bytes_.size() && length <= bytes_.size() - at);
        return bytes_.subspan(at, length);
    }
    [[nodiscard]] Fields part(size_t at, size_t length) const { return Fields(bytes(at, length)); }

    // Up to the first NUL.
    [[nodiscard]] std::string_view text(size_t at, size_t length) const {
        const std::string_view all = text_of(bytes(at, length));
        return all.substr(0, all.find('\0'));
    }

    // As ESXi prints it.
    [[nodiscard]] std::string uuid(size_t at) const {
        const uint64_t mac = load_be<uint64_t>(bytes_, at + 8) & 0xffff'ffff'ffff;
        return fmt::format("{:08x}-{:08x}-{:04x}-{:012x}", u32(at), u32(at + 4), u16(at + 8), mac);
    }

private:
    ConstBytes bytes_;
};

// Whether `length` bytes at `offset` end at or before `limit`. Cannot overflow.
constexpr bool fits(uint64_t offset, uint64_t length, uint64_t limit) {
    return offset <= limit && length <= limit - offset;
}

constexpr bool power_of_two_in(uint64_t value, uint64_t low, uint64_t high) {
    return std::has_single_bit(value) && value >= low && value <= high;
}

}  // namespace vmfs::esxi
