// SPDX-License-Identifier: GPL-2.0-or-later
// The volume's bytes, put together from the partitions of one or more LUNs.
#pragma once

#include "esxi/member.h"

namespace vmfs::esxi {

class Span {
public:
    // Succeeds only if the devices hold every byte of one volume, once.
    static Result<Span> assemble(const std::vector<Device>& devices);

    [[nodiscard]] uint64_t size() const { return size_; }
    [[nodiscard]] std::vector<Part> parts() const;

    [[nodiscard]] Result<> read(VolumeOffset offset, IoVector data) const;
    [[nodiscard]] Result<Buffer> read(VolumeOffset offset, size_t bytes) const;

private:
    Result<> add(Member member);
    Result<> check_coverage();
    [[nodiscard]] Failure missing(uint64_t from, uint64_t to) const;

    std::vector<Member> members_;
    std::vector<Extent> extents_;  // in order, with no gap
    uint64_t size_ = 0;
};

}  // namespace vmfs::esxi
