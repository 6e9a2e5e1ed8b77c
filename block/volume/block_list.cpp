// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/block_list.h"

#include <map>

namespace vmfs {
namespace {

constexpr unsigned parallel_block_jobs = 16;

// A run of zeros may be of any length. Without an address, data could be anywhere.
struct Stretch {
    uint64_t length;
    bool zeros;
    VolumeOffset address = {};
};

Result<Stretch> stretch_at(File& file, uint64_t offset, uint64_t length) {
    const auto extent = file.locate(offset, length);
    if (extent && extent->address) return Stretch{extent->length, false, extent->address};
    if (!extent && extent.error().code != Code::unsupported) return Failure(extent.error());
    const Run run = TRY(file.describe(offset, length));
    return Stretch{run.zeros ? run.length : std::min(run.length, block_size), run.zeros};
}

Result<> own_range(File& file, uint64_t offset, uint64_t end) {
    while (offset < end) {
        const Extent extent = TRY(file.locate(offset, end - offset));
        if (!extent.address && extent.length % grain_size == 0) {
            TRY(file.offload_zeros(offset, extent.length));
        } else if (!extent.is_own) {
            const Buffer data = Buffer::uninitialized(extent.length);
            TRY(file.read(offset, data));
            TRY(file.write(offset, data, Durability::cached));
        }
        offset += extent.length;
    }
    return {};
}

// A set of ranges that come in any order, and never overlap.
class RangeSet {
public:
    void add(uint64_t offset, uint64_t length) {
        uint64_t end = offset + length;
        if (const auto next = ends_.extract(end)) end = next.mapped();
        const auto after = ends_.lower_bound(offset);
        const bool extends = after != ends_.begin() && std::prev(after)->second == offset;
        (extends ? std::prev(after)->second : ends_[offset]) = end;
    }
    [[nodiscard]] std::vector<ByteRange> ranges() const {
        std::vector<ByteRange> all;
        all.reserve(ends_.size());
        for (const auto& [offset, end] : ends_) all.push_back({offset, end - offset});
        return all;
    }

private:
    std::map<uint64_t, uint64_t> ends_;
};

Result<> compare_range(File& one, File& other, ByteRange range, RangeSet& different) {
    const Buffer both = Buffer::uninitialized(2 * range.length);
    TRY(one.read(range.offset, both.bytes(0, range.length)));
    TRY(other.read(range.offset, both.bytes(range.length, range.length)));
    for (uint64_t at = 0; at < range.length;) {
        const uint64_t step =
            std::min(grain_size - (range.offset + at) % grain_size, range.length - at);
        if (!same_bytes(both.bytes(at, step), both.bytes(range.length + at, step)))
            different.add(range.offset + at, step);
        at += step;
    }
    return {};
}

}  // namespace

Result<std::vector<PlacedRange>> list_blocks(File& file, uint64_t offset, uint64_t length) {
    std::vector<PlacedRange> ranges;
    for (const uint64_t end = offset + length; offset < end;) {
        const Stretch next = TRY(stretch_at(file, offset, end - offset));
        if (!next.zeros && !next.address)
            return fail(Code::unsupported, "its data is not in blocks of the volume; use cp");
        PlacedRange* last = ranges.empty() ? nullptr : &ranges.back();
        if (last != nullptr && last->offset + last->length == offset &&
            last->address + last->length == next.address) {
            last->length += next.length;
        } else if (!next.zeros) {
            ranges.push_back({offset, next.length, next.address});
        }
        offset += next.length;
    }
    return ranges;
}

Result<std::vector<PlacedRange>> open_blocks(Runtime& runtime, File& file, uint64_t offset,
                                             uint64_t length) {
    const uint64_t size = TRY(file.size());
    if (offset > size || length > size - offset)
        return fail(Code::invalid, "the file ends at byte {}", size);
    file.keep_blocks_in_place();
    const uint64_t first = round_down(offset, grain_size);
    const uint64_t end = std::min(round_up(offset + length, grain_size), size);
    const uint64_t base = round_down(first, block_size);
    TRY(for_each_parallel(runtime, divide_up(end - base, block_size), parallel_block_jobs,
                          [&](size_t index) {
                              return own_range(file, std::max(first, base + index * block_size),
                                               std::min(end, base + (index + 1) * block_size));
                          }));
    TRY(file.flush());
    return list_blocks(file, first, end - first);
}

Result<std::vector<ByteRange>> list_differences(Runtime& runtime, File& one, File& other,
                                                bool is_exact) {
    const uint64_t end = std::max(TRY(one.size()), TRY(other.size()));
    RangeSet different;
    TaskGroup comparisons(runtime, parallel_block_jobs);
    for (uint64_t offset = 0; offset < end;) {
        const Stretch ours = TRY(stretch_at(one, offset, end - offset));
        const Stretch theirs = TRY(stretch_at(other, offset, end - offset));
        const ByteRange range{offset, std::min(ours.length, theirs.length)};
        offset += range.length;
        if ((ours.zeros && theirs.zeros) || (ours.address && ours.address == theirs.address))
            continue;
        if (!is_exact) different.add(range.offset, range.length);
        if (is_exact)
            TRY(comparisons.start(
                [&, range] { return compare_range(one, other, range, different); }));
    }
    TRY(comparisons.wait());
    return different.ranges();
}

}  // namespace vmfs
