// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/store.h"

#include "base/units.h"

namespace vmfs {

Result<> ByteStore::write_zeros(uint64_t offset, uint64_t length, Space /*space*/) {
    const Buffer zeros(std::min(length, MiB));
    for (uint64_t done = 0; done < length; done += zeros.size()) {
        const Bytes piece = zeros.bytes(0, std::min<uint64_t>(zeros.size(), length - done));
        TRY(write(offset + done, piece, Durability::cached));
    }
    return {};
}

Result<> ByteStore::discard(uint64_t /*offset*/, uint64_t /*length*/) {
    return {};
}

Result<Run> ByteStore::describe(uint64_t /*offset*/, uint64_t length) {
    return Run{.length = length};
}

}  // namespace vmfs
