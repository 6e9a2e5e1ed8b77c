// SPDX-License-Identifier: GPL-2.0-or-later
// Resizing and emptying a sparse extent.
#include <algorithm>

#include "base/text.h"
#include "vmdk/sparse_extent.h"

namespace vmfs::vmdk {

// Hands every grain from `offset` on back to the parent, durably.
Result<> SparseExtent::clear_entries(uint64_t offset) {
    const uint64_t end = round_up(header_.capacity, header_.grain_size);
    while (offset < end) {
        const Piece piece = TRY(map(offset, end - offset));
        if (piece.kind != Piece::Kind::absent) {
            std::unique_lock lock(mutex_);
            TRY(point(lock, offset, piece.length, 0));
        }
        offset += piece.length;
        if (setup_.context.dirty_bytes > setup_.context.cache.cache()->dirty_limit()) TRY(commit());
    }
    TRY(commit());
    return file().flush();
}

Result<> SparseExtent::make_empty() {
    if (header_.cowd) {
        TRY(commit());
        std::fill(directory_.begin(), directory_.end(), 0);
        TRY(file().write(header_.directory_at, table_bytes(directory_), Durability::cached));
        TRY(file().flush());
        table_places_.clear();
    } else {
        TRY(clear_entries(0));
    }
    TRY(file().resize(header_.used = metadata_end()));
    TRY(header_.write(file()));
    TRY(file().flush());
    return reload();
}

// Writes longer directories at the end of the file, and notes their places in `grown`.
Result<> SparseExtent::move_directories(SparseHeader& grown) {
    for (uint64_t* place : {&grown.redundant_at, &grown.directory_at}) {
        if (*place == 0) continue;
        Table directory = place == &grown.directory_at ? directory_ : redundant_;
        directory.resize(header_.table_count());
        // VMware makes a hosted extent's tables in advance, and QEMU's driver depends on it.
        const uint64_t added = header_.cowd ? 0 : grown.table_count() - header_.table_count();
        *place = TRY(reserve(grown.directory_size() + added * grown.table_size()));
        for (uint64_t count = 0; count < added; count++) {
            const uint64_t at = *place + grown.directory_size() + count * grown.table_size();
            directory.push_back(static_cast<uint32_t>(at / sector_size));
        }
        TRY(cover(end_));
        TRY(file().write(*place, table_bytes(directory), Durability::cached));
    }
    return file().flush();
}

Result<> SparseExtent::resize(uint64_t size) {
    if (header_.cowd && size > max_sparse_file_size) {
        return fail(Code::too_large, "a vmfsSparse extent must be smaller than 2 TiB");
    }
    SparseHeader resized = header_;
    resized.capacity = size;
    const uint64_t directories = (redundant_.empty() ? 1 : 2) * resized.directory_size();
    if (setup_.context.directory_bytes + directories > max_directory_bytes) {
        return fail(Code::too_large, "the link's grain directories would be over the limit of {}",
                    human_size(max_directory_bytes));
    }
    TRY(clear_entries(round_up(std::min(size, this->size()), header_.grain_size)));
    if (resized.table_count() > header_.table_count()) TRY(move_directories(resized));
    TRY(file().resize(resized.used = end_));
    file_size_ = end_;
    TRY(file().flush());
    TRY(resized.write(file()));
    TRY(file().flush());
    header_ = resized;
    setup_.line.size = size;
    return reload();
}

}  // namespace vmfs::vmdk
