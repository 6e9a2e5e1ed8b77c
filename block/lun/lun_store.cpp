// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/lun_store.h"

#include "base/units.h"

namespace vmfs {

Result<> read_unaligned(Lun& lun, uint64_t offset, IoVector data, const Terms& terms) {
    const uint64_t sector = lun.info().sector_size;
    if (offset % sector == 0 && data.size() % sector == 0) return lun.read(offset, data, terms);
    const uint64_t start = round_down(offset, sector);
    const Buffer whole = Buffer::uninitialized(round_up(offset + data.size(), sector) - start);
    TRY(lun.read(start, whole, terms));
    data.copy_from(whole.bytes(offset - start, data.size()));
    return {};
}

Result<> LunStore::read(uint64_t offset, IoVector data) {
    const uint64_t end = lun_->info().size;
    const size_t inside = offset < end ? std::min<uint64_t>(data.size(), end - offset) : 0;
    data.slice(inside, data.size() - inside).fill_zeros();
    if (inside == 0) return {};
    return read_unaligned(*lun_, offset, data.slice(0, inside), lun_->bounded());
}

Result<> LunStore::write(uint64_t /*offset*/, IoVector /*data*/, Durability /*durability*/) {
    return fail(Code::read_only, "{} is open for reading only", lun_->name());
}

Result<> LunStore::resize(uint64_t /*size*/) {
    return write(0, {}, Durability::cached);
}

}  // namespace vmfs
