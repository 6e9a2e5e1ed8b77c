// SPDX-License-Identifier: GPL-2.0-or-later
// Byte spans, byte order, checksums and aligned buffers.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <span>
#include <string_view>
#include <type_traits>

#include "base/error.h"

namespace vmfs {

using Bytes = std::span<uint8_t>;
using ConstBytes = std::span<const uint8_t>;

inline ConstBytes bytes_of(std::string_view text) {
    return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}
inline std::string_view text_of(ConstBytes bytes) {
    return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// The field must lie inside `bytes`: check lengths that came from a disk first.
template <typename T>
T load_le(ConstBytes bytes, size_t offset) {
    static_assert(std::is_unsigned_v<T> && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
    INVARIANT(offset <= bytes.size() && sizeof(T) <= bytes.size() - offset);
    T value;
    std::memcpy(&value, bytes.data() + offset, sizeof(T));
    return value;
}

template <typename T>
void store_le(Bytes bytes, size_t offset, std::type_identity_t<T> value) {
    INVARIANT(offset <= bytes.size() && sizeof(T) <= bytes.size() - offset);
    std::memcpy(bytes.data() + offset, &value, sizeof(T));
}

template <typename T>
constexpr T swap_bytes(T value) {
    return static_cast<T>(__builtin_bswap64(value) >> (64 - 8 * sizeof(T)));
}

template <typename T>
T load_be(ConstBytes bytes, size_t offset) {
    return swap_bytes(load_le<T>(bytes, offset));
}

template <typename T>
void store_be(Bytes bytes, size_t offset, std::type_identity_t<T> value) {
    store_le<T>(bytes, offset, swap_bytes(value));
}

bool is_zero(ConstBytes bytes);
bool same_bytes(ConstBytes a, ConstBytes b);

// CRC-32C as iSCSI defines it. To go on with more bytes, pass the earlier result.
uint32_t crc32c(ConstBytes bytes, uint32_t earlier = 0);

// Zeroed heap bytes, aligned for direct I/O.
class Buffer {
public:
    Buffer() = default;
    explicit Buffer(size_t size);
    Buffer(Buffer&& other) noexcept
        : data_(std::move(other.data_)), size_(std::exchange(other.size_, 0)) {}
    Buffer& operator=(Buffer&& other) noexcept {
        data_ = std::move(other.data_);
        size_ = std::exchange(other.size_, 0);
        return *this;
    }

    // For a caller that fills every byte itself.
    static Buffer uninitialized(size_t size);

    [[nodiscard]] uint8_t* data() const { return data_.get(); }
    [[nodiscard]] size_t size() const { return size_; }
    [[nodiscard]] Bytes bytes() const { return {data_.get(), size_}; }
    [[nodiscard]] Bytes bytes(size_t offset, size_t length) const {
        INVARIANT(offset <= size_ && length <= size_ - offset);
        return bytes().subspan(offset, length);
    }

private:
    struct Free {
        void operator()(uint8_t* memory) const { std::free(memory); }
    };
    std::unique_ptr<uint8_t, Free> data_;
    size_t size_ = 0;
};

}  // namespace vmfs
