// SPDX-License-Identifier: GPL-2.0-or-later
// The counts in .fbb.sf. Every block below the last one that was taken counts as used.
#include "unit/esxi/builder/builder.h"

namespace vmfs::esxi::build {

// The file has one block, so a volume that needs more keeps a file that counts nothing.
void Builder::write_allocation(Pool& pool) {
    const uint64_t blocks = luns_.size() / plan_.block_size;
    const uint64_t unit = six_ ? 512 : 1;
    const uint64_t count = divide_up(blocks, unit);
    const uint64_t groups = divide_up(count, pool.per_cluster * pool.clusters);
    if (0x10000 + groups * group_size(pool) > plan_.block_size) return;
    const uint64_t start = place_in(pool, 0);
    poke<uint32_t>(start + 0x14, count);
    poke<uint32_t>(start + 0x18, groups);

    const auto put = [&](uint64_t lock, uint64_t number, uint64_t first, uint64_t end,
                         uint64_t first_free) {
        const uint64_t record = start + lock + alignment_;
        const uint64_t free = end - std::clamp(first_free, first, end);
        if (six_) poke<uint32_t>(record + 0x10, 0x72636d64);
        poke<uint32_t>(record + (six_ ? 0x18 : 0), number);
        poke<uint16_t>(record + (six_ ? 0x20 : 4), end - first);
        poke<uint16_t>(record + (six_ ? 0x22 : 8), free);
        return record;
    };
    // A last large block that is cut short can only be used divided.
    const uint64_t first_whole = divide_up(next_block_, unit);
    const auto divided = [&](uint64_t large) {
        return large < first_whole || (large + 1) * unit > blocks;
    };
    for (uint64_t first = 0; first < count; first += pool.per_cluster) {
        const uint64_t cluster = first / pool.per_cluster;
        const uint64_t end = std::min(first + pool.per_cluster, count);
        const uint64_t group = 0x10000 + cluster / pool.clusters * group_size(pool);
        const uint64_t record =
            put(group + cluster % pool.clusters * 2 * alignment_, cluster, first, end, first_whole);
        if (!six_) continue;
        uint64_t states = 0;
        uint16_t whole = 0;
        for (uint64_t large = first; large < end; ++large) {
            states |= (divided(large) ? 4U : 1U) << 3 * (large - first);
            whole += divided(large) ? 0 : 1;
            if (!divided(large)) continue;
            const uint64_t index = pool.clusters + large % (pool.per_cluster * pool.clusters);
            put(group + index * pool.resource_size, large, large * unit,
                std::min((large + 1) * unit, blocks), next_block_);
        }
        poke<uint16_t>(record + 0x22, whole);
        poke<uint64_t>(record + 0x80, states);
    }
}

}  // namespace vmfs::esxi::build
