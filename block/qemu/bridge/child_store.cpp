// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/child_store.h"

#include <boost/container/small_vector.hpp>

#include "qemu/host.h"

namespace vmfs::qemu {
namespace {

class HostVector {
public:
    explicit HostVector(IoVector data) : bytes_(data.size()) {
        data.for_each([&](Bytes piece) { parts_.push_back({piece.data(), piece.size()}); });
    }
    operator VmfsHostVector() const {
        return {parts_.data(), static_cast<int>(parts_.size()), bytes_};
    }

private:
    boost::container::small_vector<iovec, 32> parts_;
    size_t bytes_;
};

int64_t as_signed(uint64_t value) {
    return static_cast<int64_t>(value);
}

}  // namespace

Result<> ChildStore::outcome(std::string_view verb, int64_t returned) const {
    if (returned >= 0) return {};
    return fail_errno(static_cast<int>(-returned), fmt::format("cannot {} {}", verb, name_));
}

Result<uint64_t> ChildStore::size() {
    const int64_t size = vmfs_host_child_size(child_);
    TRY(outcome("measure", size));
    return size;
}

Result<> ChildStore::read(uint64_t offset, IoVector data) {
    return outcome("read", vmfs_host_child_read(child_, as_signed(offset), HostVector(data)));
}

Result<> ChildStore::write(uint64_t offset, IoVector data, Durability durability) {
    return outcome("write", vmfs_host_child_write(child_, as_signed(offset), HostVector(data),
                                                  durability == Durability::forced));
}

Result<> ChildStore::flush() {
    return outcome("flush", vmfs_host_child_flush(child_));
}

Result<> ChildStore::resize(uint64_t size) {
    return outcome("resize", vmfs_host_child_truncate(child_, as_signed(size)));
}

Result<> ChildStore::write_zeros(uint64_t offset, uint64_t length, Space space) {
    return outcome("zero",
                   vmfs_host_child_write_zeroes(child_, as_signed(offset), as_signed(length),
                                                space == Space::release));
}

Result<> ChildStore::discard(uint64_t offset, uint64_t length) {
    return outcome("discard in",
                   vmfs_host_child_discard(child_, as_signed(offset), as_signed(length)));
}

Result<Run> ChildStore::describe(uint64_t offset, uint64_t length) {
    Run run;
    const int64_t found = vmfs_host_child_status(child_, as_signed(offset), as_signed(length),
                                                 &run.zeros, &run.allocated);
    TRY(outcome("map", found));
    run.length = found;
    return run;
}

}  // namespace vmfs::qemu
