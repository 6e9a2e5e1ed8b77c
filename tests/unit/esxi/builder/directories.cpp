// SPDX-License-Identifier: GPL-2.0-or-later
// The builder's two directory formats.
#include <bit>

#include "unit/esxi/builder/builder.h"

namespace vmfs::esxi::build {
namespace {

constexpr uint64_t slots_in_block = 14;
constexpr uint64_t blocks_in_map = 8064;

uint64_t directory_block(uint64_t number) {
    return 0x10000 + 4096 * number;
}

// Map number i is the first of the blocks that it describes. `kinds` has the others.
void put_maps(SparseStore& out, std::map<uint64_t, uint8_t> kinds) {
    const uint64_t maps = kinds.empty() ? 1 : kinds.rbegin()->first / blocks_in_map + 1;
    out.put<uint32_t>(0x0c, maps);
    for (uint64_t map = 0; map < maps; ++map) {
        const uint64_t first = map * blocks_in_map;
        kinds[first] = 3;
        out.put<uint32_t>(0x10 + 4 * map, first);
        out.put<uint16_t>(directory_block(first) + 2, 3);
        const auto kind = [&](uint64_t block) { return kinds.contains(block) ? kinds[block] : 8; };
        std::array<uint8_t, blocks_in_map / 2> nibbles{};
        for (uint64_t pair = 0; pair < nibbles.size(); ++pair) {
            nibbles.at(pair) = kind(first + 2 * pair) << 4 | kind(first + 2 * pair + 1);
        }
        out.put(directory_block(first) + 0x40, nibbles);
    }
}

}  // namespace

SparseStore Builder::encode_directory(const Node& directory, const Node& parent) const {
    SparseStore out;
    const auto put_entry = [&](uint64_t at, const std::string& name, const Node* node) {
        // VMFS-6 leaves a deleted entry whole, so one must not be read.
        const Node& shown = node == nullptr ? directory : *node;
        INVARIANT(name.size() <= (six_ ? 256U : 128U));
        out.put<uint32_t>(at, shown.type);
        out.put<uint32_t>(at + 4, node == nullptr && !six_ ? 0 : shown.address);
        out.put<uint32_t>(at + 8, shown.address % 1000);
        if (six_) out.put<uint64_t>(at + 0x10, at);
        out.put(at + (six_ ? 0x18 : 0x0c), bytes_of(name));
    };
    put_entry(six_ ? 0x3b8 : 0, ".", &directory);
    put_entry(six_ ? 0x4d8 : 140, "..", &parent);
    const auto& entries = directory.entries;
    if (!six_) {
        for (size_t index = 0; index < entries.size(); ++index) {
            put_entry(140 * (index + 2), entries[index].first, entries[index].second);
        }
        sure(out.resize(140 * (entries.size() + 2)));
        return out;
    }

    std::map<uint64_t, uint8_t> kinds;
    uint32_t count = 2;
    uint64_t block = 0;
    for (size_t first = 0; first < entries.size(); first += slots_in_block) {
        block += directory.stride;
        if (block % blocks_in_map == 0) ++block;
        uint16_t free = (1 << slots_in_block) - 1;
        for (size_t slot = 0; slot < slots_in_block && first + slot < entries.size(); ++slot) {
            const auto& [name, node] = entries[first + slot];
            put_entry(directory_block(block) + 0x40 + 288 * slot, name, node);
            if (node == nullptr) continue;
            free &= ~(1 << slot);
            ++count;
        }
        out.put<uint16_t>(directory_block(block), 1);
        out.put<uint16_t>(directory_block(block) + 2, 1);
        out.put<uint16_t>(directory_block(block) + 4, slots_in_block);
        out.put<uint16_t>(directory_block(block) + 6, std::popcount(free));
        out.put<uint16_t>(directory_block(block) + 8, free);
        kinds[block] = free == 0 ? 1 : 5;
    }
    out.put<uint32_t>(0x00, 0x00f50001);
    out.put<uint32_t>(0x04, count);
    out.put<uint32_t>(0x08, count);
    put_maps(out, std::move(kinds));
    sure(out.resize(directory_block(block + 1)));
    return out;
}

}  // namespace vmfs::esxi::build
