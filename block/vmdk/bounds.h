// SPDX-License-Identifier: GPL-2.0-or-later
// Units, and the limits that keep an untrusted disk from exhausting the host.
#pragma once

#include "base/units.h"

namespace vmfs::vmdk {

inline constexpr uint64_t sector_size = 512;

inline constexpr uint64_t max_descriptor_size = 16 * MiB;
inline constexpr uint64_t max_descriptor_lines = 256 * KiB;
inline constexpr uint64_t max_extents = 65536;
inline constexpr uint64_t max_deltas = 255;
inline constexpr uint64_t max_disk_size = 64 * TiB;
inline constexpr uint64_t max_grain_size = 16 * MiB;
// Grain directories stay in memory. This is for all those of one link.
inline constexpr uint64_t max_directory_bytes = 128 * MiB;
// Grain tables hold 32-bit sector numbers.
inline constexpr uint64_t max_sparse_file_size = UINT32_MAX * sector_size;

inline constexpr uint64_t default_table_cache_size = 32 * MiB;
inline constexpr uint64_t min_table_cache_size = 64 * KiB;

}  // namespace vmfs::vmdk
