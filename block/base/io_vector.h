// SPDX-License-Identifier: GPL-2.0-or-later
// A window on scattered memory that somebody else owns. Copying and slicing it
// allocate nothing, so a guest's request can be split without touching its data.
#pragma once

#include <sys/uio.h>

#include <algorithm>

#include "base/bytes.h"

namespace vmfs {

class IoVector {
public:
    IoVector() = default;
    // One type serves both directions, so the source of a write loses its const here.
    IoVector(ConstBytes bytes)
        : single_{const_cast<uint8_t*>(bytes.data()), bytes.size()}, size_(bytes.size()) {}
    IoVector(Bytes bytes) : IoVector(ConstBytes(bytes)) {}
    IoVector(const Buffer& buffer) : IoVector(buffer.bytes()) {}
    // `size` bytes of `parts`, after the first `skip`.
    IoVector(std::span<const iovec> parts, size_t skip, size_t size)
        : parts_(parts), skip_(skip), size_(size) {}

    [[nodiscard]] size_t size() const { return size_; }

    [[nodiscard]] IoVector slice(size_t offset, size_t length) const {
        INVARIANT(offset <= size_ && length <= size_ - offset);
        IoVector part = *this;
        part.skip_ += offset;
        part.size_ = length;
        return part;
    }

    // Calls `visit(Bytes)` for each contiguous piece, in order.
    template <typename Visit>
    void for_each(Visit&& visit) const {
        size_t skip = skip_;
        size_t left = size_;
        for (const iovec& part : parts_.empty() ? std::span(&single_, 1) : parts_) {
            if (left == 0) break;
            if (skip >= part.iov_len) {
                skip -= part.iov_len;
                continue;
            }
            const size_t length = std::min(left, part.iov_len - skip);
            visit(Bytes(static_cast<uint8_t*>(part.iov_base) + skip, length));
            skip = 0;
            left -= length;
        }
    }

    // Each needs a span of exactly size() bytes.
    void copy_from(ConstBytes source) const;
    void copy_to(Bytes destination) const;

    void fill_zeros() const;
    [[nodiscard]] bool all_zeros() const;

private:
    std::span<const iovec> parts_;
    iovec single_{};  // used when parts_ is empty
    size_t skip_ = 0;
    size_t size_ = 0;
};

}  // namespace vmfs
