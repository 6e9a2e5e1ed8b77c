// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/esxi/builder/sparse_store.h"

#include "base/units.h"

namespace vmfs::esxi::build {

void SparseStore::put(uint64_t offset, ConstBytes bytes) {
    size_ = std::max(size_, offset + bytes.size());
    while (!bytes.empty()) {
        const size_t inside = offset % page_size;
        const size_t length = std::min(bytes.size(), page_size - inside);
        std::memcpy(pages_[offset - inside].data() + inside, bytes.data(), length);
        offset += length;
        bytes = bytes.subspan(length);
    }
}

Result<> SparseStore::read(uint64_t offset, IoVector data) {
    data.fill_zeros();
    const uint64_t end = offset + data.size();
    auto page = pages_.lower_bound(round_down(offset, page_size));
    for (; page != pages_.end() && page->first < end; ++page) {
        const uint64_t from = std::max(offset, page->first);
        const uint64_t length = std::min(end, page->first + page_size) - from;
        data.slice(from - offset, length)
            .copy_from(ConstBytes(page->second).subspan(from - page->first, length));
    }
    return {};
}

Result<> SparseStore::write(uint64_t offset, IoVector data, Durability /*durability*/) {
    data.for_each([&](Bytes piece) {
        put(offset, piece);
        offset += piece.size();
    });
    return {};
}

Result<> SparseStore::resize(uint64_t size) {
    pages_.erase(pages_.lower_bound(size), pages_.end());
    size_ = size;
    return {};
}

Result<Run> SparseStore::describe(uint64_t offset, uint64_t length) {
    const auto page = pages_.lower_bound(round_down(offset, page_size));
    if (page == pages_.end()) return Run{length, true, false};
    if (page->first > offset) return Run{std::min(length, page->first - offset), true, false};
    return Run{std::min(length, page->first + page_size - offset)};
}

}  // namespace vmfs::esxi::build
