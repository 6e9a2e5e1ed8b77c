// SPDX-License-Identifier: GPL-2.0-or-later
// The file system's header, and the sizes and places that follow from it.
#pragma once

#include "esxi/fields.h"
#include "esxi/status.h"

namespace vmfs::esxi {

inline constexpr VolumeOffset file_system_header{2 * MiB};
inline constexpr size_t file_system_header_size = 512;
inline constexpr VolumeOffset first_heartbeat{3 * MiB};

// The second is VMFS-L's.
constexpr bool is_file_system_magic(uint32_t magic) {
    return magic == 0x2fabf15e || magic == 0x2fabf15f;
}

struct Layout {
    bool vmfs6 = false;
    bool dense_sub_blocks = false;
    uint64_t block_size = 0;
    uint64_t large_block_size = 0;
    uint64_t blocks_per_cluster = 0;
    uint64_t sub_block_size = 0;
    uint64_t journal_size = 0;
    VolumeOffset system_descriptors;   // number 0, the root directory, comes first
    VolumeOffset pointer2_descriptor;  // 0 if the volume has no .pb2.sf

    // The size of a lock, a heartbeat slot and a directory block.
    [[nodiscard]] size_t alignment() const { return vmfs6 ? 4096 : 512; }
    [[nodiscard]] size_t heartbeat_slots() const { return vmfs6 ? 1024 : 2048; }
    [[nodiscard]] size_t descriptor_size() const { return vmfs6 ? 8192 : 2048; }
    // Both run to the descriptor's end.
    [[nodiscard]] size_t resident_data_offset() const { return vmfs6 ? 4608 : 1024; }
    [[nodiscard]] size_t address_array_offset() const { return vmfs6 ? 5632 : 1024; }

    [[nodiscard]] size_t address_size() const { return vmfs6 ? 8 : 4; }
    [[nodiscard]] size_t addresses_per_pointer_block() const { return vmfs6 ? 8192 : 1024; }
    [[nodiscard]] uint64_t address_in(ConstBytes table, size_t index) const {
        return vmfs6 ? Fields(table).u64(8 * index) : Fields(table).u32(4 * index);
    }
};

struct Header {
    Layout layout;
    VolumeInfo info;  // without the size and the parts
};

Result<Header> decode_header(ConstBytes bytes);

// Where a resource file (.fbb.sf, .fdc.sf, .sbc.sf, .pbc.sf, .pb2.sf) keeps each resource.
struct ResourceLayout {
    uint64_t per_cluster = 0;
    uint64_t clusters_per_group = 0;
    uint64_t first_group = 0;
    uint64_t resource_size = 0;  // 0 for VMFS-5's file blocks, which are not inside the file
    uint64_t group_size = 0;
    uint64_t count = 0;
    uint64_t group_header_size = 0;

    // In the resource file.
    [[nodiscard]] Result<uint64_t> offset_of(uint64_t cluster, uint64_t resource) const;
};

inline constexpr size_t resource_header_size = 512;
Result<ResourceLayout> decode_resource_header(const Layout& layout, ConstBytes bytes);

}  // namespace vmfs::esxi
