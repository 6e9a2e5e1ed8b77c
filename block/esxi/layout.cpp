// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/layout.h"

#include <algorithm>

namespace vmfs::esxi {
namespace {

constexpr uint32_t vmfs5_major_version = 14;
constexpr uint32_t vmfs6_major_version = 24;
// These are the flags on public record. Only one of them changes how a volume is read.
constexpr uint32_t known_volume_flags = 0x7fff;
constexpr uint32_t dense_sub_blocks_flag = 0x4;

constexpr uint32_t resource_magic = 0x72666d64;
constexpr uint32_t known_resource_flags = 0x3f;
constexpr uint32_t nested_resources_flag = 0x2;

Result<> decode_sizes(const Fields& fields, Layout& layout) {
    layout.block_size = fields.u64(0xa1);
    layout.sub_block_size = fields.u32(0xd9);
    if (!power_of_two_in(layout.block_size, 64 * KiB, 64 * MiB) ||
        !power_of_two_in(layout.sub_block_size, 512, layout.block_size)) {
        return fail(Code::unsupported, "unknown block size {} or sub-block size {}",
                    layout.block_size, layout.sub_block_size);
    }
    if (!layout.vmfs6) return {};
    if (fields.u32(0x134) != layout.alignment()) {
        return fail(Code::unsupported, "unknown metadata alignment {}", fields.u32(0x134));
    }
    const unsigned shift = fields.u16(0x138);
    if (shift == 0 || shift > 13 || layout.block_size << shift > 4 * GiB) {
        return fail(Code::unsupported, "unknown large block shift {}", shift);
    }
    layout.large_block_size = layout.block_size << shift;
    layout.blocks_per_cluster = std::min<uint64_t>(8192, 512 * MiB / layout.block_size);
    layout.journal_size = fields.u32(0x148);
    return {};
}

}  // namespace

Result<Header> decode_header(ConstBytes bytes) {
    const Fields fields(bytes);
    if (!is_file_system_magic(fields.u32(0x00))) {
        return fail(Code::corrupt, "the file system's header has the unknown magic number {:#x}",
                    fields.u32(0x00));
    }
    const uint32_t major = fields.u32(0x04);
    if (major != vmfs5_major_version && major != vmfs6_major_version) {
        return fail(Code::unsupported,
                    "unknown VMFS major version {}; only {} (VMFS-5) and {} (VMFS-6) can be read",
                    major, vmfs5_major_version, vmfs6_major_version);
    }
    if (const uint32_t unknown = fields.u32(0x19) & ~known_volume_flags; unknown != 0) {
        return fail(Code::unsupported, "the volume has the unknown flags {:#x}", unknown);
    }
    Layout layout{.vmfs6 = major == vmfs6_major_version,
                  .dense_sub_blocks = (fields.u32(0x19) & dense_sub_blocks_flag) != 0,
                  .pointer2_descriptor = {fields.u64(0xe1)}};
    TRY(decode_sizes(fields, layout));

    // The first block of .fdc.sf follows the heartbeats.
    const uint64_t heartbeats_end =
        first_heartbeat.value + layout.heartbeat_slots() * layout.alignment();
    const uint64_t base = round_up(heartbeats_end, layout.vmfs6 ? MiB : layout.block_size);
    layout.system_descriptors = {base + fields.u32(0xd1) +
                                 uint64_t{fields.u32(0xd5)} * 2 * layout.alignment()};
    return Header{layout,
                  {.version = layout.vmfs6 ? 6U : 5U,
                   .minor_version = fields.u8(0x08),
                   .label = std::string(fields.text(0x1d, 128)),
                   .uuid = fields.uuid(0x09),
                   .flags = fields.u32(0x19),
                   .block_size = layout.block_size,
                   .sub_block_size = layout.sub_block_size}};
}

Result<ResourceLayout> decode_resource_header(const Layout& layout, ConstBytes bytes) {
    const Fields fields(bytes);
    if (layout.vmfs6 && fields.u32(0x20) != resource_magic) {
        return fail(Code::corrupt, "its header has the magic number {:#x}", fields.u32(0x20));
    }
    const uint32_t flags = layout.vmfs6 ? fields.u32(0x28) : 0;
    if ((flags & ~known_resource_flags) != 0) {
        return fail(Code::unsupported, "it has the unknown flags {:#x}",
                    flags & ~known_resource_flags);
    }
    if ((flags & nested_resources_flag) != 0) {
        return fail(Code::unsupported, "flag {:#x} marks a nested layout, which is not known here",
                    nested_resources_flag);
    }
    ResourceLayout resources{.per_cluster = fields.u32(0x00),
                             .clusters_per_group = fields.u32(0x04),
                             .first_group = fields.u32(0x08),
                             .resource_size = fields.u32(0x0c),
                             .group_size = fields.u32(0x10),
                             .count = fields.u32(0x14)};
    if (resources.per_cluster == 0) return fail(Code::corrupt, "it holds no resources");
    resources.group_header_size = resources.clusters_per_group * 2 * layout.alignment();
    const uint64_t cluster_size = resources.per_cluster * resources.resource_size;
    if (resources.clusters_per_group == 0 || cluster_size > resources.group_size ||
        !fits(resources.group_header_size, cluster_size * resources.clusters_per_group,
              resources.group_size)) {
        return fail(Code::corrupt, "its groups of {} bytes cannot hold {} clusters of {} bytes",
                    resources.group_size, resources.clusters_per_group, cluster_size);
    }
    return resources;
}

Result<uint64_t> ResourceLayout::offset_of(uint64_t cluster, uint64_t resource) const {
    const uint64_t group = cluster / clusters_per_group;
    if (resource >= per_cluster || group > 1024 * TiB / group_size) {
        return fail(Code::corrupt, "it has no resource {} in cluster {}", resource, cluster);
    }
    return first_group + group * group_size + group_header_size +
           (cluster % clusters_per_group * per_cluster + resource) * resource_size;
}

}  // namespace vmfs::esxi
