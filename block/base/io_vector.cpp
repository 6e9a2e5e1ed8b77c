// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/io_vector.h"

namespace vmfs {

void IoVector::copy_from(ConstBytes source) const {
    INVARIANT(source.size() == size_);
    for_each([&](Bytes piece) {
        std::memcpy(piece.data(), source.data(), piece.size());
        source = source.subspan(piece.size());
    });
}

void IoVector::copy_to(Bytes destination) const {
    INVARIANT(destination.size() == size_);
    for_each([&](Bytes piece) {
        std::memcpy(destination.data(), piece.data(), piece.size());
        destination = destination.subspan(piece.size());
    });
}

void IoVector::fill_zeros() const {
    for_each([](Bytes piece) { std::memset(piece.data(), 0, piece.size()); });
}

bool IoVector::all_zeros() const {
    bool zeros = true;
    for_each([&](Bytes piece) { zeros = zeros && is_zero(piece); });
    return zeros;
}

}  // namespace vmfs
