// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/leaf_reader.h"

#include "volume/pointer_tree.h"

namespace vmfs {

Result<LeafContent> read_leaf(const Disk& disk, const Layout& layout, VolumeOffset descriptor,
                              uint64_t leaf) {
    const auto read = [&](VolumeOffset address, RecordType type) {
        return disk.read(address, type);
    };
    const LeafSearch search = TRY(find_leaf(layout, read, descriptor, leaf));
    if (!search.leaf) return LeafContent{.absent_until = search.absent_until};
    const auto records = TRY(disk.read(search.leaf, mappings_type, records_per_page));
    return LeafContent{TRY(read_mappings(layout, records)), search.leaf};
}

Run first_run(const LeafMappings& mappings, uint64_t offset, uint64_t length) {
    Run run;
    const uint64_t end = std::min(offset + length, round_up(offset + 1, leaf_span));
    for (uint64_t at = offset; at < end;) {
        const Mapping& mapping = mappings[at / block_size % mappings_per_leaf];
        const GrainSet visible = mapping.visible();
        const uint32_t grain = at % block_size / grain_size;
        const Run here{0, !visible.has(grain), static_cast<bool>(mapping.block)};
        if (at > offset && (here.zeros != run.zeros || here.allocated != run.allocated)) break;
        at = std::min(end, round_down(at, block_size) + visible.end_of_run(grain) * grain_size);
        run = {at - offset, here.zeros, here.allocated};
    }
    return run;
}

Result<Buffer> read_masked(Lun& lun, const Mapping& mapping, uint64_t within, uint64_t length,
                           const Terms& terms) {
    const uint32_t start = within / grain_size;
    const GrainSet touched = GrainSet::touching(within, length);
    Buffer buffer = Buffer::uninitialized(touched.count() * grain_size);
    const auto part = [](const Buffer& whole, uint32_t origin, std::pair<uint32_t, uint32_t> run) {
        return whole.bytes((run.first - origin) * grain_size,
                           (run.second - run.first) * grain_size);
    };
    const auto read = [&](VolumeOffset layer, uint32_t first, Bytes into) {
        return lun.read((layer + first * grain_size).value, into, terms);
    };

    const GrainSet own = touched & mapping.written;
    const GrainSet inherited = touched & mapping.from_base();
    if (!inherited.empty() && !own.empty()) {
        const Buffer top =
            Buffer::uninitialized((own.hull().second - own.hull().first) * grain_size);
        TRY(for_each_parallel(lun.runtime(), 2, 2, [&](size_t layer) {
            if (layer == 0) return read(mapping.block, own.hull().first, top.bytes());
            return read(mapping.base, inherited.hull().first,
                        part(buffer, start, inherited.hull()));
        }));
        for (const auto& run : own.runs())
            std::ranges::copy(part(top, own.hull().first, run), part(buffer, start, run).begin());
    } else if (const GrainSet only = own | inherited; !only.empty()) {
        TRY(read(own.empty() ? mapping.base : mapping.block, only.hull().first,
                 part(buffer, start, only.hull())));
    }
    for (const auto& run : touched.without(mapping.visible()).runs())
        std::ranges::fill(part(buffer, start, run), 0);
    return buffer;
}

Result<> copy_grains(Lun& lun, const Mapping& mapping, VolumeOffset block) {
    if (mapping.written.empty()) return {};
    const auto [first, end] = mapping.written.hull();
    const Buffer grains = TRY(
        read_masked(lun, mapping, first * grain_size, (end - first) * grain_size, lun.bounded()));
    return lun.write((block + first * grain_size).value, grains, Durability::forced, lun.bounded());
}

}  // namespace vmfs
