// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/esxi/builder/luns.h"

namespace vmfs::esxi::build {
namespace {

constexpr uint64_t segment = 256 * MiB;
constexpr uint64_t table_entries = 8192;

uint64_t manager_header_size(const VolumePlan& plan) {
    return plan.version == 6 ? 4096 : 512;
}

}  // namespace

void put_uuid(SparseStore& store, uint64_t offset, uint32_t identity, uint32_t which) {
    store.put<uint32_t>(offset, 0x60000000 + identity);
    store.put<uint32_t>(offset + 4, which);
    store.put<uint16_t>(offset + 8, 0xabcd);
    store.put(offset + 10, std::array<uint8_t, 6>{2, 0, 0, 0, 0, static_cast<uint8_t>(identity)});
}

Luns::Luns(const VolumePlan& plan, Stores stores) : stores_(std::move(stores)) {
    std::vector<Lun> luns(stores_.size());
    if (!plan.volume_manager) luns.at(0).end = 0;
    for (const auto& stretch : plan.stretches) {
        Lun& lun = luns.at(stretch.lun);
        const uint64_t step = plan.version == 6 ? 16 * TiB : segment;
        for (uint64_t done = 0; done < stretch.bytes; done += step) {
            if (lun.extents.size() == lun.regions.size() * plan.tables_per_region * table_entries) {
                lun.regions.push_back(std::exchange(lun.end, lun.end + 16 * MiB));
            }
            const Extent extent{stretch.lun, size_, lun.end, std::min(step, stretch.bytes - done)};
            lun.extents.push_back(extent);
            lun.end += extent.length;
            size_ += extent.length;
            extents_[size_] = extent;
        }
    }
    for (size_t index = 0; index < luns.size(); ++index) {
        sure(stores_[index]->resize(luns[index].end));
        if (!plan.volume_manager) continue;
        SparseStore metadata;
        write_header(plan, index, luns[index], metadata);
        write_tables(plan, luns[index], metadata);
        for (const auto& [offset, page] : metadata.pages()) {
            sure(stores_[index]->write(offset, ConstBytes(page), Durability::cached));
        }
    }
}

void Luns::write_header(const VolumePlan& plan, size_t index, const Lun& lun,
                        SparseStore& out) const {
    out.put<uint32_t>(MiB + 0x04, plan.version);
    out.put<uint64_t>(MiB + 0x5e, lun.end);
    out.put<uint32_t>(MiB + 0x66, 1);
    out.put<uint32_t>(MiB + 0x6a, lun.extents.size());
    put_uuid(out, MiB + 0x82, plan.identity, 0x100 + index);
    if (plan.version == 6) out.put<uint32_t>(MiB + 0xca, 4096);

    const uint64_t entry = MiB + manager_header_size(plan);
    out.put<uint64_t>(entry, size_);
    out.put<uint32_t>(entry + 0x10, 1);
    put_uuid(out, entry + 0x54, plan.identity, 1);
    out.put<uint32_t>(entry + 0x64, 1);
    out.put<uint32_t>(entry + 0x90, stores_.size());
    for (size_t member = 0; index == 0 && member < stores_.size(); ++member) {
        out.put(entry + 0x7e000 + 256 * member, bytes_of(fmt::format("naa.600{}:1", member)));
    }

    // Debian's readers go by this summary, and not by the tables.
    const Extent& last = lun.extents.back();
    const uint64_t first_segment = lun.extents.front().volume_offset / segment;
    const uint64_t end_segment = (last.volume_offset + last.length) / segment;
    out.put<uint32_t>(entry + 0x74, end_segment - first_segment);
    out.put<uint64_t>(entry + 0x78, first_segment);
    out.put<uint64_t>(entry + 0x80, end_segment - 1);
}

void Luns::write_tables(const VolumePlan& plan, const Lun& lun, SparseStore& out) {
    const uint64_t per_region = plan.tables_per_region * table_entries;
    for (size_t index = 0; index < lun.regions.size(); ++index) {
        const uint64_t region = lun.regions[index];
        const uint64_t entries = std::min(per_region, lun.extents.size() - index * per_region);
        const uint64_t next = index + 1 < lun.regions.size() ? lun.regions[index + 1] : 0;
        out.put<uint32_t>(region, 0xc001d00d);
        out.put<uint32_t>(region + (index == 0 ? 0xbe : 0x04), divide_up(entries, table_entries));
        out.put<uint64_t>(region + (index == 0 ? 0xc2 : 0x10), next);
    }
    const uint64_t bitmap = std::max<uint64_t>(manager_header_size(plan), 1024);
    for (size_t index = 0; index < lun.extents.size(); ++index) {
        const uint64_t table = index % per_region / table_entries;
        const uint64_t entry = lun.regions[index / per_region] + manager_header_size(plan) +
                               0x80000 + table * (bitmap + MiB) + bitmap +
                               index % table_entries * 128;
        out.put<uint8_t>(entry, 1);
        out.put<uint32_t>(entry + 0x01, index);
        out.put<uint64_t>(entry + 0x09, lun.extents[index].lun_offset);
        out.put<uint64_t>(entry + 0x11, lun.extents[index].volume_offset);
        out.put<uint64_t>(entry + 0x19, lun.extents[index].length);
    }
}

std::pair<size_t, uint64_t> Luns::locate(uint64_t offset) const {
    INVARIANT(offset < size_);
    const Extent& extent = extents_.upper_bound(offset)->second;
    return {extent.lun, extent.lun_offset + offset - extent.volume_offset};
}

void Luns::write(uint64_t offset, ConstBytes bytes) const {
    const auto [lun, at] = locate(offset);
    sure(stores_[lun]->write(at, bytes, Durability::cached));
}

void Luns::write(uint64_t offset, const SparseStore& content) const {
    SparseStore copy = content;
    const Buffer bytes(sure(copy.size()));
    sure(copy.read(0, bytes));
    write(offset, bytes.bytes());
}

}  // namespace vmfs::esxi::build
