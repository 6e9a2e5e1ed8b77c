// SPDX-License-Identifier: GPL-2.0-or-later
// The binary headers of sparse extents that we write: hosted ("KDMV") and ESXi ("COWD").
#pragma once

#include "base/store.h"
#include "vmdk/bounds.h"

namespace vmfs::vmdk {

inline constexpr std::string_view hosted_magic = "KDMV";
inline constexpr std::string_view cowd_magic = "COWD";
inline constexpr std::string_view se_sparse_magic = "\xbe\xba\xfe\xca";

// Sizes and positions are in bytes.
struct SparseHeader {
    static constexpr uint64_t cowd_size = 2048;
    static constexpr uint32_t cowd_table_entries = 4096;
    static constexpr uint32_t hosted_table_entries = 512;
    static constexpr uint64_t directory_at_end = UINT64_MAX;

    bool cowd = false;
    uint32_t version = 1;
    bool zeroed_grains = false;
    bool compressed = false;
    bool markers = false;
    bool unclean = false;
    uint64_t capacity = 0;
    uint64_t grain_size = 0;
    uint32_t table_entries = 0;
    uint64_t descriptor_at = 0;
    uint64_t descriptor_size = 0;
    uint64_t directory_at = 0;
    uint64_t redundant_at = 0;  // 0 if there is no second copy
    uint64_t overhead = 0;      // no grain starts before this
    uint64_t used = 0;          // COWD's freeSector
    std::string saved;          // as it was read, for the fields that we leave alone

    // Checks all that can be checked without the rest of the file.
    static Result<SparseHeader> decode(ConstBytes bytes);
    static Result<SparseHeader> read(ByteStore& file);
    [[nodiscard]] std::string encode() const;
    Result<> write(ByteStore& file) const;

    [[nodiscard]] uint64_t table_span() const { return grain_size * table_entries; }
    [[nodiscard]] uint64_t table_count() const { return divide_up(capacity, table_span()); }
    // These two are whole sectors.
    [[nodiscard]] uint64_t table_size() const {
        return round_up(table_entries * 4ULL, sector_size);
    }
    [[nodiscard]] uint64_t directory_size() const {
        return round_up(table_count() * 4, sector_size);
    }
};

// A stream's sectors that announce what follows them.
enum class Marker : uint32_t { end = 0, table = 1, directory = 2, footer = 3 };
// What precedes a compressed grain: its first sector in the disk, and its size.
inline constexpr size_t grain_marker_size = 12;

// The marker, and `payload` padded to whole sectors.
std::string marked(Marker marker, ConstBytes payload);
// The footer, between its marker and the end of the stream.
std::string stream_ending(const SparseHeader& footer);

inline Bytes writable_bytes(std::string& text) {
    return {reinterpret_cast<uint8_t*>(text.data()), text.size()};
}

}  // namespace vmfs::vmdk
