// SPDX-License-Identifier: GPL-2.0-or-later
// A volume's LUN, seen as records. A small value: copy it to change its terms.
#pragma once

#include <map>
#include <vector>

#include "cluster/record.h"
#include "lun/lun.h"

namespace vmfs {

enum class Locking : uint32_t { compare_and_write = 1, reserve = 2 };
enum class Fencing : uint32_t { lease = 1, array = 2 };

struct DataWrite {
    VolumeOffset address;
    ConstBytes data;
};

// Records that stand in for those on the LUN.
using Overlay = std::map<VolumeOffset, Record>;

class Disk {
public:
    // `stride` is the volume's sector size: the distance from one record to the next.
    // Requests wait for as long as it takes, unless with() says otherwise.
    Disk(Lun& lun, const Uuid& identity, uint32_t stride, Locking locking)
        : lun_(&lun), identity_(identity), stride_(stride), locking_(locking) {}

    [[nodiscard]] Disk with(const Terms& terms) const {
        Disk other = *this;
        other.terms_ = terms;
        return other;
    }

    // For writes that cannot be left undone: see Terms::must_land.
    [[nodiscard]] Disk insisting() const {
        Disk other = *this;
        other.terms_.must_land = true;
        return other;
    }

    // The overlay must outlive it, and must not change while it reads.
    [[nodiscard]] Disk under(const Overlay& overlay) const {
        Disk other = *this;
        other.overlay_ = &overlay;
        return other;
    }
    // The same volume through one of its further LUNs, which need not be attached yet.
    [[nodiscard]] Disk through(Lun& part) const {
        Disk other = *this;
        other.lun_ = &part;
        return other;
    }

    [[nodiscard]] Lun& lun() const { return *lun_; }
    [[nodiscard]] Runtime& runtime() const { return lun_->runtime(); }
    [[nodiscard]] const Terms& terms() const { return terms_; }
    [[nodiscard]] uint32_t stride() const { return stride_; }
    [[nodiscard]] Locking locking() const { return locking_; }
    // The address `count` records after `first`.
    [[nodiscard]] VolumeOffset after(VolumeOffset first, uint64_t count) const {
        return first + count * stride_;
    }

    // Fills in the header, which makes the record valid at this address only.
    [[nodiscard]] Record sealed(Record record, VolumeOffset address) const;
    [[nodiscard]] Result<> verify(const Record& record, RecordType type,
                                  VolumeOffset address) const;

    // These do not verify what they return.
    [[nodiscard]] Result<std::vector<Record>> read_raw(VolumeOffset first, size_t count) const;
    [[nodiscard]] Result<> read_data(VolumeOffset address, IoVector data) const;

    [[nodiscard]] Result<std::vector<Record>> read(VolumeOffset first, RecordType type,
                                                   size_t count) const;
    [[nodiscard]] Result<Record> read(VolumeOffset address, RecordType type) const;
    template <typename T>
    [[nodiscard]] Result<T> read(VolumeOffset address) const {
        return decode<T>(TRY(read(address, T::type)));
    }

    // Makes sealed records, and data with them, durable in no order.
    [[nodiscard]] Result<> write(std::span<const Record> records,
                                 std::span<const DataWrite> data = {}) const;

    // The records as whole sectors.
    [[nodiscard]] Buffer sectors_of(std::span<const Record> records) const;

private:
    [[nodiscard]] Result<> check_alignment(VolumeOffset address) const;

    Lun* lun_;
    Uuid identity_;
    uint32_t stride_;
    Locking locking_;
    Terms terms_{Patience::endless};
    const Overlay* overlay_ = nullptr;
};

Record record_in(ConstBytes sector);
bool has_good_checksum(const Record& record);
// The volume identity in a record's header.
inline constexpr size_t identity_offset = 16;
Uuid identity_of(const Record& record);

}  // namespace vmfs
