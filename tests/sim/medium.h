// SPDX-License-Identifier: GPL-2.0-or-later
// A simulated LUN's bytes: sparse, with a volatile cache. Copies share their pages.
#pragma once

#include <map>
#include <unordered_map>

#include "base/store.h"
#include "sim/simulator.h"

namespace vmfs::sim {

class Medium {
public:
    // What was never written reads as this, so that a file that shows it is caught.
    static constexpr uint8_t old_byte = 0xa5;

    void read(uint64_t offset, Bytes data) const;
    void write(uint64_t offset, ConstBytes data, Durability durability);
    void write_zeros(uint64_t offset, uint64_t length);
    // Whole pages become as if they had never been written.
    void unmap(uint64_t offset, uint64_t length);
    // How far the pages from `offset` are all written or all not, and which.
    [[nodiscard]] std::pair<uint64_t, bool> run_at(uint64_t offset, uint64_t end) const;
    [[nodiscard]] bool has_pages(uint64_t offset, uint64_t length) const;
    void flush();
    // Each cached sector has either reached the disk or not.
    void lose_cache(Random& random, uint32_t sector_size);

private:
    static constexpr size_t page_size = 4096;
    using Page = std::array<uint8_t, page_size>;
    using SharedPage = std::shared_ptr<const Page>;

    [[nodiscard]] bool has_page(uint64_t index) const {
        return durable_.contains(index) || cached_.contains(index);
    }
    [[nodiscard]] const SharedPage& durable_page(uint64_t index) const;
    [[nodiscard]] const SharedPage& newest_page(uint64_t index) const;
    static SharedPage patched(const SharedPage& page, size_t within, ConstBytes data);

    std::unordered_map<uint64_t, SharedPage> durable_;
    std::map<uint64_t, SharedPage> cached_;
};

}  // namespace vmfs::sim
