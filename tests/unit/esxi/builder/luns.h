// SPDX-License-Identifier: GPL-2.0-or-later
// Writes VMware's volume manager onto LUNs, and gives the volume's bytes on top of it.
#pragma once

#include <memory>
#include <vector>

#include "base/units.h"
#include "unit/esxi/builder/sparse_store.h"

namespace vmfs::esxi::build {

// The builder writes only to stores that the test owns, so a failure is a broken test.
template <typename T>
T sure(Result<T> result) {
    if (!result) invariant_failed(result.error().message.c_str(), __FILE__, __LINE__);
    return detail::take_value(std::move(result));
}

struct VolumePlan {
    // A stretch of the volume. A LUN that was grown after the next joined has two.
    struct Stretch {
        size_t lun = 0;
        uint64_t bytes = 0;  // a multiple of 256 MiB
    };

    unsigned version = 6;
    std::string label = "datastore1";
    uint32_t identity = 1;  // makes its UUIDs
    std::vector<Stretch> stretches = {{0, 2 * GiB}};
    bool volume_manager = true;
    uint32_t tables_per_region = 8;
    uint64_t block_size = MiB;
    bool dense_sub_blocks = true;
    bool sub_blocks_behind_pointers = false;  // as .sbc.sf is on a real VMFS-6
};

using Stores = std::vector<std::shared_ptr<ByteStore>>;

// Sixteen bytes that differ with both arguments.
void put_uuid(SparseStore& store, uint64_t offset, uint32_t identity, uint32_t which);

class Luns {
public:
    // Sets the stores' sizes.
    Luns(const VolumePlan& plan, Stores stores);

    [[nodiscard]] uint64_t size() const { return size_; }
    // Which store holds that byte of the volume, and where.
    [[nodiscard]] std::pair<size_t, uint64_t> locate(uint64_t offset) const;
    // Inside one file block.
    void write(uint64_t offset, ConstBytes bytes) const;
    void write(uint64_t offset, const SparseStore& content) const;

private:
    struct Extent {
        size_t lun;
        uint64_t volume_offset;
        uint64_t lun_offset;
        uint64_t length;
    };
    struct Lun {
        std::vector<Extent> extents;
        std::vector<uint64_t> regions{MiB};
        uint64_t end = 17 * MiB;
    };

    void write_header(const VolumePlan& plan, size_t index, const Lun& lun, SparseStore& out) const;
    static void write_tables(const VolumePlan& plan, const Lun& lun, SparseStore& out);

    Stores stores_;
    std::map<uint64_t, Extent> extents_;  // by where they end in the volume
    uint64_t size_ = 0;
};

}  // namespace vmfs::esxi::build
