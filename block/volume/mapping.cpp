// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/mapping.h"

#include <bit>

namespace vmfs {
namespace {

constexpr size_t entry_size = 80;

size_t entry_offset(uint32_t position) {
    return Record::header_size + position % mappings_per_record * entry_size;
}

void entry_layout(const auto& io, size_t at, auto& mapping) {
    io(at, mapping.block);
    io(at + 8, mapping.written.words);
    io(at + 40, mapping.base);
    io(at + 48, mapping.inherited.words);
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

uint32_t GrainSet::count() const {
    uint32_t total = 0;
    for (const uint64_t word : words) total += std::popcount(word);
    return total;
}

std::pair<uint32_t, uint32_t> GrainSet::hull() const {
    size_t last = words.size() - 1;
    while (words.at(last) == 0) last--;
    return {has(0) ? 0 : end_of_run(0), last * 64 + std::bit_width(words.at(last))};
}

VolumeOffset Mapping::holder_of(uint32_t grain) const {
    if (written.has(grain)) return block;
    return inherited.has(grain) ? base : VolumeOffset();
}

uint32_t Mapping::end_of_run(uint32_t grain) const {
    const uint32_t end = written.end_of_run(grain);
    return written.has(grain) ? end : std::min(end, inherited.end_of_run(grain));
}

Result<Mapping> read_mapping(const Layout& layout, const Record& record, uint32_t position) {
    Mapping mapping;
    entry_layout(FieldReader(record), entry_offset(position), mapping);
    for (const VolumeOffset layer : mapping.layers()) {
        if (layer) TRY(layout.seat_of(Resource::file_block, layer));
    }
    if ((!mapping.block && (mapping.base || !mapping.written.empty())) ||
        (mapping.base ? mapping.base == mapping.block : !mapping.inherited.empty())) {
        return fail(Code::corrupt,
                    "the mapping record at byte {} is damaged: an entry is not valid",
                    record.address().value);
    }
    return mapping;
}

Result<LeafMappings> read_mappings(const Layout& layout, std::span<const Record> leaf) {
    LeafMappings mappings;
    for (uint32_t position = 0; position < mappings_per_leaf; position++)
        mappings.at(position) =
            TRY(read_mapping(layout, leaf[position / mappings_per_record], position));
    return mappings;
}

void write_mapping(Record& record, uint32_t position, const Mapping& mapping) {
    entry_layout(FieldWriter(record), entry_offset(position), mapping);
}

}  // namespace vmfs
