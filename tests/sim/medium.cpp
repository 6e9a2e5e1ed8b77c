// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/medium.h"

#include "base/units.h"

namespace vmfs::sim {

const Medium::SharedPage& Medium::durable_page(uint64_t index) const {
    static const SharedPage old = [] {
        auto page = std::make_shared<Page>();
        page->fill(old_byte);
        return page;
    }();
    const auto found = durable_.find(index);
    return found == durable_.end() ? old : found->second;
}

const Medium::SharedPage& Medium::newest_page(uint64_t index) const {
    const auto found = cached_.find(index);
    return found == cached_.end() ? durable_page(index) : found->second;
}

Medium::SharedPage Medium::patched(const SharedPage& page, size_t within, ConstBytes data) {
    static const SharedPage zeros = std::make_shared<Page>();
    if (data.size() == page_size && is_zero(data)) return zeros;
    auto copy = std::make_shared<Page>(*page);
    std::ranges::copy(data, copy->begin() + within);
    return copy;
}

void Medium::read(uint64_t offset, Bytes data) const {
    while (!data.empty()) {
        const size_t length = std::min(data.size(), page_size - offset % page_size);
        std::copy_n(newest_page(offset / page_size)->begin() + offset % page_size, length,
                    data.begin());
        offset += length;
        data = data.subspan(length);
    }
}

void Medium::write(uint64_t offset, ConstBytes data, Durability durability) {
    while (!data.empty()) {
        const uint64_t index = offset / page_size;
        const ConstBytes part = data.first(std::min(data.size(), page_size - offset % page_size));
        if (durability == Durability::cached || cached_.contains(index)) {
            SharedPage page = patched(newest_page(index), offset % page_size, part);
            cached_[index] = std::move(page);
        }
        if (durability == Durability::forced) {
            SharedPage page = patched(durable_page(index), offset % page_size, part);
            durable_[index] = std::move(page);
        }
        offset += part.size();
        data = data.subspan(part.size());
    }
}

void Medium::write_zeros(uint64_t offset, uint64_t length) {
    static const Page zeros{};
    for (uint64_t at = 0; at < length; at += page_size)
        write(offset + at, ConstBytes(zeros).first(std::min(page_size, length - at)),
              Durability::cached);
}

void Medium::unmap(uint64_t offset, uint64_t length) {
    for (uint64_t index = divide_up(offset, page_size); index < (offset + length) / page_size;
         index++) {
        durable_.erase(index);
        cached_.erase(index);
    }
}

std::pair<uint64_t, bool> Medium::run_at(uint64_t offset, uint64_t end) const {
    const bool is_written = has_page(offset / page_size);
    uint64_t at = round_up(offset + 1, page_size);
    while (at < end && has_page(at / page_size) == is_written) at += page_size;
    return {std::min(at, end) - offset, is_written};
}

bool Medium::has_pages(uint64_t offset, uint64_t length) const {
    return run_at(offset, offset + length) == std::pair(length, true);
}

void Medium::flush() {
    for (auto& [index, page] : cached_) durable_[index] = std::move(page);
    cached_.clear();
}

void Medium::lose_cache(Random& random, uint32_t sector_size) {
    for (const auto& [index, page] : std::exchange(cached_, {})) {
        for (size_t at = 0; at < page_size; at += sector_size) {
            if (random.one_in(2))
                write(index * page_size + at, ConstBytes(*page).subspan(at, sector_size),
                      Durability::forced);
        }
    }
}

}  // namespace vmfs::sim
