// SPDX-License-Identifier: GPL-2.0-or-later
// On VMFS-5, .fbb.sf has a cluster for each few hundred file blocks. On VMFS-6 its resources are
// the large blocks, and the body of each is the cluster of its small blocks, once it is divided.
#include "esxi/free_space.h"

#include "base/sync.h"

namespace vmfs::esxi {
namespace {

constexpr unsigned clusters_at_once = 16;
constexpr uint32_t cluster_magic = 0x72636d64;
constexpr size_t cluster_record_size = 512;
// VMFS-5 has 335,545 in 64 TiB.
constexpr uint64_t most_clusters = 1 << 20;

// The state of each large block is three bits.
constexpr size_t large_states_offset = 0x80;
constexpr size_t large_state_bits = 3;
constexpr size_t divided_bit = 2;
constexpr size_t most_large_blocks_in_cluster = 64;

struct ClusterCount {
    uint64_t total = 0;
    uint64_t free = 0;
    Buffer record;
};

class FreeSpaceCounter {
public:
    FreeSpaceCounter(const Layout& layout, FileMap& file, const ResourceLayout& blocks)
        : layout_(layout), file_(file), blocks_(blocks) {}

    // In bytes, for a cluster that should have `total` resources.
    Result<uint64_t> free_in(uint64_t cluster, uint64_t total) {
        const uint64_t place = blocks_.first_group +
                               cluster / blocks_.clusters_per_group * blocks_.group_size +
                               cluster % blocks_.clusters_per_group * 2 * layout_.alignment();
        const ClusterCount count = TRY(read_cluster(place, cluster, total));
        if (!layout_.vmfs6) return count.free * layout_.block_size;

        uint64_t bytes = count.free * layout_.large_block_size;
        for (uint64_t block = 0; block < count.total; ++block) {
            const size_t bit = block * large_state_bits + divided_bit;
            if ((Fields(count.record.bytes()).u8(large_states_offset + bit / 8) >> bit % 8 & 1) ==
                0)
                continue;
            const ClusterCount small = TRY(read_cluster(TRY(blocks_.offset_of(cluster, block)),
                                                        cluster * blocks_.per_cluster + block,
                                                        layout_.blocks_per_cluster));
            bytes += small.free * layout_.block_size;
        }
        return bytes;
    }

private:
    // `place` is that of its lock.
    Result<ClusterCount> read_cluster(uint64_t place, uint64_t number, uint64_t most) {
        ClusterCount count{.record = Buffer::uninitialized(cluster_record_size)};
        TRY(file_.read(place + layout_.alignment(), count.record));
        const Fields record(count.record.bytes());
        count.total = layout_.vmfs6 ? record.u16(0x20) : record.u32(0x04);
        count.free = layout_.vmfs6 ? record.u16(0x22) : record.u32(0x08);
        const bool is_itself = layout_.vmfs6
                                   ? record.u32(0x10) == cluster_magic && record.u64(0x18) == number
                                   : record.u32(0x00) == number;
        if (!is_itself || count.total == 0 || count.total > most || count.free > count.total) {
            return fail(Code::corrupt, "there is no sound cluster {} at offset {}", number, place);
        }
        return count;
    }

    const Layout& layout_;
    FileMap& file_;
    const ResourceLayout& blocks_;
};

Result<uint64_t> count_in_file(Resources& resources) {
    const FileSystem& file_system = resources.file_system();
    const Layout& layout = file_system.layout;
    const auto file = TRY(FileMap::open(resources, TRY(resources.allocation_file())));
    const Buffer header = Buffer::uninitialized(resource_header_size);
    TRY(file->read(0, header));
    const ResourceLayout blocks = TRY(decode_resource_header(layout, header.bytes()));
    const uint64_t unit = layout.vmfs6 ? layout.large_block_size : layout.block_size;
    const uint64_t clusters = divide_up(blocks.count, blocks.per_cluster);
    if (clusters == 0 || clusters > most_clusters ||
        blocks.count > divide_up(file_system.info.size, unit) ||
        (layout.vmfs6 && blocks.per_cluster > most_large_blocks_in_cluster)) {
        return fail(Code::corrupt, "it claims {} blocks in {} clusters", blocks.count, clusters);
    }

    FreeSpaceCounter counter(layout, *file, blocks);
    uint64_t bytes = 0;
    TRY(for_each_parallel(
        file_system.runtime, clusters, clusters_at_once, [&](size_t cluster) -> Result<> {
            const uint64_t rest = blocks.count - cluster * blocks.per_cluster;
            const uint64_t here = TRY(counter.free_in(cluster, std::min(rest, blocks.per_cluster)));
            bytes += here;
            return {};
        }));
    if (bytes > file_system.info.size) return fail(Code::corrupt, "it calls {} bytes free", bytes);
    return bytes;
}

}  // namespace

Result<uint64_t> count_free_bytes(Resources& resources) {
    return about(".fbb.sf", count_in_file(resources));
}

}  // namespace vmfs::esxi
