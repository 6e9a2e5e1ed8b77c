// SPDX-License-Identifier: GPL-2.0-or-later
// Growing and shrinking a link.
#include <algorithm>

#include "base/text.h"
#include "vmdk/link.h"

namespace vmfs::vmdk {

Result<> Link::resize(uint64_t size) {
    const std::unique_lock alone(shape_);
    if (size == capacity_) return {};
    if (size == 0 || size % sector_size != 0 || size > max_disk_size) {
        return fail(size > max_disk_size ? Code::too_large : Code::invalid,
                    "a disk's size is a multiple of 512 bytes, from 512 bytes to {}",
                    human_size(max_disk_size));
    }
    const size_t last = size > capacity_ ? extents_.size() - 1 : extent_at(size - 1);
    const ExtentSetup& setup = extents_[last]->setup();
    const auto shares_file = [&](const auto& other) { return other->setup().file == setup.file; };
    const std::string type = lower_case(descriptor()->descriptor().create_type());
    if (type.find("device") != std::string::npos || type == "vmfsraw" || !setup.file ||
        extents_[last]->compressed() ||
        std::count_if(extents_.begin(), extents_.end(), shares_file) > 1) {
        return fail(Code::unsupported,
                    "{}: a disk that ends in a stream, a device, a shared file or no file cannot "
                    "be resized",
                    setup.path);
    }
    TRY(prepare_extent(last));
    TRY(renew_identity());
    const Finally notify([&] { moved(); });
    return about(setup.path, size > capacity_ ? grow(size) : shrink(size));
}

// The descriptor never promises more than the extents hold, so it changes last.
Result<> Link::grow(uint64_t size) {
    Extent& last = *extents_.back();
    const uint64_t start = last.setup().start;
    const uint64_t old_size = capacity_;
    TRY(last.resize(size - start));
    // A parent that is longer, or the rest of the last grain, must not show through.
    ByteStore* parent = context_.parent;
    uint64_t stale_end = parent != nullptr ? TRY(parent->size()) : 0;
    if (last.grain_size() != 0) {
        stale_end = std::max(stale_end, start + round_up(old_size - start, last.grain_size()));
    }
    stale_end = std::min(stale_end, size);
    if (last.grain_size() != 0 && stale_end > old_size) {
        TRY(last.write_zeros(old_size - start, stale_end - old_size, Space::release));
        TRY(last.commit());
        TRY(last.setup().file->flush());
    }
    return record_size(extents_.size(), size);
}

Result<> Link::shrink(uint64_t size) {
    const size_t kept = extent_at(size - 1) + 1;
    for (const size_t index : written_) {
        if (index >= kept) TRY(extents_[index]->settle());
    }
    Result<> recorded = record_size(kept, size);
    if (!recorded) {
        for (const size_t index : written_) TRY(extents_[index]->begin_writing());
        return recorded;
    }
    std::erase_if(written_, [&](size_t index) { return index >= kept; });
    extents_.resize(kept);
    Result<> outcome = extents_.back()->resize(size - extents_.back()->setup().start);
    publish(*descriptor());
    return outcome;
}

Result<> Link::record_size(size_t extents, uint64_t size) {
    return edit([&](Descriptor& text) -> Result<> {
        TRY(text.set_extents(extents, size - extents_[extents - 1]->setup().start));
        const auto number = [&](std::string_view key) {
            return parse_decimal(text.get(key).value_or("")).value_or(0);
        };
        const uint64_t heads = number("ddb.geometry.heads");
        const uint64_t sectors = number("ddb.geometry.sectors");
        if (heads == 0 || sectors == 0) return {};
        return text.set("ddb.geometry.cylinders",
                        std::to_string(cylinders_of(size, heads, sectors)));
    });
}

}  // namespace vmfs::vmdk
