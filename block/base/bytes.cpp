// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/bytes.h"

#include <isa-l/crc.h>

#include <algorithm>

namespace vmfs {

bool is_zero(ConstBytes bytes) {
    return bytes.empty() ||
           (bytes[0] == 0 && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

bool same_bytes(ConstBytes a, ConstBytes b) {
    return std::ranges::equal(a, b);
}

uint32_t crc32c(ConstBytes bytes, uint32_t earlier) {
    constexpr size_t most_in_one_call = size_t{1} << 30;  // ISA-L takes an int
    uint32_t state = ~earlier;
    while (!bytes.empty()) {
        const size_t length = std::min(bytes.size(), most_in_one_call);
        state = crc32_iscsi(const_cast<uint8_t*>(bytes.data()), static_cast<int>(length), state);
        bytes = bytes.subspan(length);
    }
    return ~state;
}

Buffer::Buffer(size_t size) : Buffer(uninitialized(size)) {
    std::memset(data(), 0, size);
}

Buffer Buffer::uninitialized(size_t size) {
    void* memory = nullptr;
    const int failed = posix_memalign(&memory, size < 4096 ? 512 : 4096, std::max<size_t>(size, 1));
    INVARIANT(failed == 0);
    Buffer buffer;
    buffer.data_.reset(static_cast<uint8_t*>(memory));
    buffer.size_ = size;
    return buffer;
}

}  // namespace vmfs
