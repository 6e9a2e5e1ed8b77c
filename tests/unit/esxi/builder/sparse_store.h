// SPDX-License-Identifier: GPL-2.0-or-later
// A ByteStore in memory that keeps only the pages written to, so it can be of any size.
#pragma once

#include <array>
#include <map>

#include "base/store.h"

namespace vmfs::esxi::build {

class SparseStore final : public ByteStore {
public:
    static constexpr size_t page_size = 4096;
    using Pages = std::map<uint64_t, std::array<uint8_t, page_size>>;

    explicit SparseStore(uint64_t size = 0) : size_(size) {}
    explicit SparseStore(std::string_view text) { put(0, bytes_of(text)); }

    void put(uint64_t offset, ConstBytes bytes);
    template <typename T>
    void put(uint64_t offset, std::type_identity_t<T> value) {
        std::array<uint8_t, sizeof(T)> bytes{};
        store_le<T>(bytes, 0, value);
        put(offset, bytes);
    }
    // By offset.
    [[nodiscard]] const Pages& pages() const { return pages_; }

    Result<uint64_t> size() override { return size_; }
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> flush() override { return {}; }
    Result<> resize(uint64_t size) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;

private:
    uint64_t size_ = 0;
    Pages pages_;
};

}  // namespace vmfs::esxi::build
