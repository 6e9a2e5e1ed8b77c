// SPDX-License-Identifier: GPL-2.0-or-later
// Mends checksums, without which few inputs would get far.
#pragma once

#include "flash/log_format.h"

namespace vmfs::flash {

inline void mend_record(Bytes bytes) {
    if (bytes.size() < 20) return;
    const size_t length = load_le<uint32_t>(bytes, 12);
    if (length >= 20 && length <= bytes.size())
        store_le<uint32_t>(bytes, length - 4, crc32c(bytes.first(length - 4)));
}

inline void mend_frame(Bytes block) {
    const size_t length =
        32 + load_le<uint16_t>(block, 12) * size_t{24} + load_le<uint16_t>(block, 14) * size_t{4};
    if (length <= block_size) store_le<uint32_t>(block, 8, crc32c(block.subspan(12, length - 12)));
}

}  // namespace vmfs::flash
