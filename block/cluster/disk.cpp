// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/disk.h"

namespace vmfs {
namespace {

constexpr size_t checksum_offset = 4;
constexpr size_t address_offset = 8;

uint32_t checksum_of(const Record& record) {
    const ConstBytes bytes = record.bytes;
    return crc32c(bytes.subspan(address_offset), crc32c(bytes.first(checksum_offset)));
}

}  // namespace

Record record_in(ConstBytes sector) {
    Record record;
    std::ranges::copy(sector.first(Record::size), record.bytes.begin());
    return record;
}

bool has_good_checksum(const Record& record) {
    return load_le<uint32_t>(record.bytes, checksum_offset) == checksum_of(record);
}

Uuid identity_of(const Record& record) {
    Uuid identity;
    std::copy_n(record.bytes.begin() + identity_offset, identity.size(), identity.begin());
    return identity;
}

Record Disk::sealed(Record record, VolumeOffset address) const {
    store_le<uint64_t>(record.bytes, address_offset, address.value);
    std::ranges::copy(identity_, record.bytes.begin() + identity_offset);
    store_le<uint32_t>(record.bytes, checksum_offset, checksum_of(record));
    return record;
}

Result<> Disk::verify(const Record& record, RecordType type, VolumeOffset address) const {
    const char* flaw = nullptr;
    if (!has_good_checksum(record)) {
        flaw = is_zero(record.bytes) ? "it is all zeros" : "its checksum is wrong";
    } else if (identity_of(record) != identity_) {
        flaw = "it belongs to another volume";
    } else if (record.address() != address) {
        flaw = "it belongs at another address";
    } else if (!record.is(type)) {
        flaw = "a record of another type is there";
    } else {
        return {};
    }
    return fail(Code::corrupt, "the {} at byte {} is damaged: {}", type.name, address.value, flaw);
}

Result<> Disk::check_alignment(VolumeOffset address) const {
    if (address.value % stride_ == 0) return {};
    return fail(Code::corrupt, "metadata points to byte {}, inside a sector", address.value);
}

Result<> Disk::read_data(VolumeOffset address, IoVector data) const {
    TRY(check_alignment(address));
    return lun_->read(address.value, data, terms_);
}

Result<std::vector<Record>> Disk::read_raw(VolumeOffset first, size_t count) const {
    const Buffer sectors = Buffer::uninitialized(count * stride_);
    TRY(read_data(first, sectors));
    std::vector<Record> records;
    records.reserve(count);
    for (size_t index = 0; index < count; index++) {
        records.push_back(record_in(sectors.bytes(index * stride_, stride_)));
    }
    if (overlay_ == nullptr) return records;
    const auto end = overlay_->lower_bound(after(first, count));
    for (auto newer = overlay_->lower_bound(first); newer != end; ++newer)
        records[(newer->first - first) / stride_] = newer->second;
    return records;
}

Result<std::vector<Record>> Disk::read(VolumeOffset first, RecordType type, size_t count) const {
    // Where a page cache is behind the LUN, a read can see half of a write to one sector.
    constexpr int attempts = 3;
    for (int attempt = 1;; attempt++) {
        auto records = TRY(read_raw(first, count));
        Result<> verdict;
        size_t index = 0;
        for (; index < count && verdict; index++)
            verdict = verify(records[index], type, after(first, index));
        if (verdict) return records;
        if (attempt == attempts || has_good_checksum(records[index - 1]))
            return Failure(verdict.error());
        runtime().sleep(attempt * 2ms);
    }
}

Result<Record> Disk::read(VolumeOffset address, RecordType type) const {
    return TRY(read(address, type, 1)).front();
}

Buffer Disk::sectors_of(std::span<const Record> records) const {
    Buffer sectors(records.size() * stride_);
    for (size_t index = 0; index < records.size(); index++) {
        std::ranges::copy(records[index].bytes, sectors.data() + index * stride_);
    }
    return sectors;
}

Result<> Disk::write(std::span<const Record> records, std::span<const DataWrite> data) const {
    const Buffer sectors = sectors_of(records);
    std::vector<SectorWrite> writes;
    for (size_t start = 0, end = 0; start < records.size(); start = end) {
        const VolumeOffset first = records[start].address();
        TRY(check_alignment(first));
        while (end < records.size() && records[end].address() == after(first, end - start)) end++;
        writes.push_back({first.value, sectors.bytes(start * stride_, (end - start) * stride_)});
    }
    for (const DataWrite& write : data) writes.push_back({write.address.value, write.data});
    return lun_->write_durably(writes, terms_);
}

}  // namespace vmfs
