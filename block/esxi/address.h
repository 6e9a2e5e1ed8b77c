// SPDX-License-Identifier: GPL-2.0-or-later
// The addresses by which descriptors, pointer blocks and directories refer to things.
#pragma once

#include "esxi/layout.h"

namespace vmfs::esxi {

struct Address {
    enum class Type {
        hole = 0,
        file_block = 1,
        sub_block = 2,
        pointer_block = 3,
        descriptor = 4,
        pointer2_block = 5,
        large_block = 7,
    };

    uint64_t raw = 0;
    Type type = Type::hole;
    // Of a file block or a large block.
    VolumeOffset start;
    bool to_be_zeroed = false;
    // Of anything that lives in a resource file.
    uint64_t cluster = 0;
    uint64_t resource = 0;
};

// Refuses a type, or a bit, whose meaning is not known.
Result<Address> decode_address(const Layout& layout, uint64_t raw);

constexpr uint32_t system_descriptor_address(uint32_t number) {
    return number << 22 | static_cast<uint32_t>(Address::Type::descriptor);
}

}  // namespace vmfs::esxi
