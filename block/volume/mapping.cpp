// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/mapping.h"

#include <bit>

namespace vmfs {
namespace {

// The second half of an entry is kept for a shared block underneath, and must be zero.
constexpr size_t entry_size = 80;
constexpr size_t entry_used = 40;

size_t entry_offset(uint32_t position) {
    return Record::header_size + position % mappings_per_record * entry_size;
}

template <typename Combine>
GrainSet combined(GrainSet set, const GrainSet& other, Combine combine) {
    for (size_t word = 0; word < set.words.size(); word++) {
        set.words[word] = combine(set.words[word], other.words[word]);
    }
    return set;
}

}  // namespace

GrainSet GrainSet::range(uint32_t first, uint32_t end) {
    GrainSet set;
    for (uint32_t word = first / 64; word * 64 < end && first < end; word++) {
        const uint32_t low = std::max(first, word * 64) - word * 64;
        const uint32_t high = std::min(end - word * 64, 64U);
        set.words.at(word) = ~uint64_t{0} >> (64 - (high - low)) << low;
    }
    return set;
}

GrainSet GrainSet::touching(uint64_t offset, uint64_t length) {
    return range(offset / grain_size, divide_up(offset + length, grain_size));
}

GrainSet GrainSet::operator&(const GrainSet& other) const {
    return combined(*this, other, std::bit_and<>());
}

GrainSet GrainSet::operator|(const GrainSet& other) const {
    return combined(*this, other, std::bit_or<>());
}

GrainSet GrainSet::without(const GrainSet& other) const {
    return combined(*this, other, [](uint64_t ours, uint64_t theirs) { return ours & ~theirs; });
}

uint32_t GrainSet::end_of_run(uint32_t grain) const {
    const uint64_t flip = has(grain) ? ~uint64_t{0} : 0;
    for (; grain < grains_per_block; grain = (grain / 64 + 1) * 64) {
        const uint64_t different = (words[grain / 64] ^ flip) >> grain % 64;
        if (different != 0) return grain + std::countr_zero(different);
    }
    return grains_per_block;
}

std::vector<std::pair<uint32_t, uint32_t>> GrainSet::runs() const {
    std::vector<std::pair<uint32_t, uint32_t>> all;
    for (uint32_t grain = 0; grain < grains_per_block; grain = end_of_run(grain)) {
        if (has(grain)) all.emplace_back(grain, end_of_run(grain));
    }
    return all;
}

Result<Mapping> read_mapping(const Layout& layout, const Record& record, uint32_t position) {
    const size_t at = entry_offset(position);
    Mapping mapping;
    const FieldReader field(record);
    field(at, mapping.block);
    field(at + 8, mapping.written.words);
    if (mapping.block) TRY(layout.index_of(Resource::file_block, mapping.block));
    if ((!mapping.block && !mapping.written.empty()) ||
        !is_zero(ConstBytes(record.bytes).subspan(at + entry_used, entry_size - entry_used))) {
        return fail(Code::corrupt,
                    "the mapping record at byte {} is damaged: an entry is not valid",
                    record.address().value);
    }
    return mapping;
}

void write_mapping(Record& record, uint32_t position, const Mapping& mapping) {
    const FieldWriter field(record);
    field(entry_offset(position), mapping.block);
    field(entry_offset(position) + 8, mapping.written.words);
}

}  // namespace vmfs
