// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/bitmaps.h"

#include <bit>

#include "base/text.h"
#include "volume/file_space.h"
#include "volume/leaf_reader.h"
#include "volume/pointer_tree.h"

namespace vmfs {
namespace {

constexpr std::string_view bitmaps_note = "bitmaps";
constexpr uint64_t bitmaps_version = 1;
constexpr size_t largest_bitmap_directory = 4 * KiB;
constexpr uint64_t bitmap_records = 1;
constexpr uint64_t bitmap_has_bits = 2;

// Whole 64-bit words.
uint64_t bits_size(const StoredBitmap& bitmap) {
    return 8 * divide_up(divide_up(bitmap.file_size, bitmap.granularity), 64);
}

Result<> read_annex(Mount& mount, FileId file, uint64_t offset, Bytes data) {
    for (offset += first_annex_leaf * leaf_span; !data.empty();) {
        const uint64_t length = std::min(data.size(), block_size - offset % block_size);
        const auto leaf =
            TRY(read_leaf(mount.disk, mount.layout(), file.address, offset / leaf_span));
        const Buffer grains = TRY(
            read_masked(mount.disk.lun(), leaf.mappings.at(offset / block_size % mappings_per_leaf),
                        offset % block_size, length, mount.disk.terms()));
        std::ranges::copy(grains.bytes(offset % grain_size, length), data.begin());
        mount.service.note_progress();
        offset += length;
        data = data.subspan(length);
    }
    return {};
}

Result<> check_bitmaps(std::span<const StoredBitmap> bitmaps) {
    if (bitmaps.size() > most_bitmaps)
        return fail(Code::too_large, "a file has at most {} persistent bitmaps", most_bitmaps);
    uint64_t total = 0;
    for (const StoredBitmap& bitmap : bitmaps) {
        if (bitmap.name.size() > longest_bitmap_name)
            return fail(Code::too_large, "a bitmap's name has at most {} bytes",
                        longest_bitmap_name);
        if (!std::has_single_bit(bitmap.granularity) || bitmap.granularity < 512 ||
            bitmap.granularity > 2 * GiB || bitmap.file_size > largest_file)
            return fail(Code::invalid, "the bitmap '{}' has no valid size", printable(bitmap.name));
        total += bits_size(bitmap);
    }
    if (total <= largest_annex) return {};
    return fail(Code::too_large, "a file's bitmaps have at most {}; choose a coarser granularity",
                human_size(largest_annex));
}

}  // namespace

Result<std::vector<StoredBitmap>> read_bitmaps(Mount& mount, FileId file, bool with_bits) {
    std::vector<StoredBitmap> bitmaps;
    const auto notes = TRY(read_notes(mount, file));
    const Note* note = find_note(notes, bitmaps_note);
    if (note == nullptr) return bitmaps;
    FieldUnpacker fields(note->value);
    if (fields.number(2) != bitmaps_version)
        return fail(Code::unsupported, "its bitmaps are of a version newer than this program");
    std::vector<uint32_t> checksums;
    while (fields.has_more()) {
        StoredBitmap& bitmap = bitmaps.emplace_back(StoredBitmap{fields.text()});
        const uint64_t flags = fields.number(2);
        bitmap.is_recording = (flags & bitmap_records) != 0;
        bitmap.is_consistent = (flags & bitmap_has_bits) != 0;
        bitmap.granularity = fields.number(4);
        bitmap.file_size = fields.number(8);
        checksums.push_back(fields.number(4));
    }
    if (!fields.is_whole() || !check_bitmaps(bitmaps))
        return fail(Code::corrupt, "its list of bitmaps is damaged");

    const bool is_current = TRY(read_descriptor(mount.disk, file)).has(Descriptor::annex_current);
    uint64_t offset = 0;
    for (size_t index = 0; index < bitmaps.size(); index++) {
        StoredBitmap& bitmap = bitmaps[index];
        bitmap.is_consistent = bitmap.is_consistent && is_current;
        if (!bitmap.is_consistent || !with_bits) continue;
        bitmap.bits.resize(bits_size(bitmap));
        auto read = read_annex(mount, file, std::exchange(offset, offset + bitmap.bits.size()),
                               bitmap.bits);
        if (!read && read.error().code != Code::corrupt) return Failure(read.error());
        bitmap.is_consistent = read && crc32c(bitmap.bits) == checksums[index];
        if (!bitmap.is_consistent) bitmap.bits.clear();
    }
    return bitmaps;
}

Result<> write_bitmaps(Mount& mount, const HeldLock& held, std::span<const StoredBitmap> bitmaps,
                       bool are_final) {
    TRY(check_bitmaps(bitmaps));
    FieldPacker directory;
    std::vector<uint8_t> annex;
    if (!bitmaps.empty()) directory.number(bitmaps_version, 2);
    for (const StoredBitmap& bitmap : bitmaps) {
        const bool has_bits = are_final && bitmap.is_consistent;
        if (has_bits && bitmap.bits.size() != bits_size(bitmap))
            return fail(Code::invalid, "the bitmap '{}' has the wrong size",
                        printable(bitmap.name));
        directory.bytes(bytes_of(bitmap.name));
        directory.number(
            (bitmap.is_recording ? bitmap_records : 0) | (has_bits ? bitmap_has_bits : 0), 2);
        directory.number(bitmap.granularity, 4);
        directory.number(bitmap.file_size, 8);
        directory.number(has_bits ? crc32c(bitmap.bits) : 0, 4);
        if (has_bits) annex.insert(annex.end(), bitmap.bits.begin(), bitmap.bits.end());
    }
    if (directory.packed.size() > largest_bitmap_directory)
        return fail(Code::too_large, "the names of the file's bitmaps are too long together");

    TRY(change_traits(mount, held, 0, Descriptor::annex_current));
    TRY(write_note(mount, held, {std::string(bitmaps_note), std::move(directory.packed)}));
    if (are_final || bitmaps.empty()) TRY(write_annex(mount, held, annex));
    return are_final && !bitmaps.empty() ? change_traits(mount, held, Descriptor::annex_current, 0)
                                         : Result<>();
}

}  // namespace vmfs
