// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/span.h"

#include <algorithm>
#include <set>

#include "base/text.h"

namespace vmfs::esxi {

Result<Span> Span::assemble(const std::vector<Device>& devices) {
    if (devices.empty() || devices.size() > most_members) {
        return fail(Code::invalid, "a VMware volume has 1 to {} LUNs, not {}", most_members,
                    devices.size());
    }
    Span span;
    for (const Device& device : devices) {
        const size_t before = span.members_.size();
        const auto partitions = TRY(find_partitions(device));
        for (const Partition& partition : partitions) {
            if (TRY(is_member(partition))) TRY(span.add(TRY(read_member(partition))));
        }
        if (span.members_.size() > before) continue;
        const Partition& first = partitions.front();
        if (first.number != 0) TRY(first.require(0, first.length));
        return fail(Code::unformatted, "{} holds no VMware volume", first.name());
    }
    TRY(span.check_coverage());
    return span;
}

Result<> Span::add(Member member) {
    const std::string name = member.partition.name();
    for (const Member& other : members_) {
        if (member.volume_uuid != other.volume_uuid || member.volume_uuid.empty()) {
            return fail(Code::invalid, "{} and {} belong to different VMware volumes ({} and {})",
                        other.partition.name(), name, other.volume_uuid, member.volume_uuid);
        }
        if (member.snapshot != other.snapshot) {
            return fail(Code::invalid, "{} and {} belong to different snapshots ({} and {}) of {}",
                        other.partition.name(), name, other.snapshot, member.snapshot,
                        member.volume_uuid);
        }
        if (member.device_uuid == other.device_uuid) {
            return fail(Code::invalid, "{} and {} are the same LUN, or copies of it; name only one",
                        other.partition.name(), name);
        }
    }
    if (members_.size() == most_members || extents_.size() + member.extents.size() > most_extents) {
        return fail(Code::too_large, "with {}, the volume has over {} partitions or {} extents",
                    name, most_members, most_extents);
    }
    for (Extent extent : std::exchange(member.extents, {})) {
        extent.member = members_.size();
        extents_.push_back(extent);
    }
    members_.push_back(std::move(member));
    return {};
}

Result<> Span::check_coverage() {
    std::sort(extents_.begin(), extents_.end(),
              [](const Extent& a, const Extent& b) { return a.volume_offset < b.volume_offset; });
    if (extents_.empty()) {
        return fail(Code::corrupt, "{} lists no extents", members_[0].partition.name());
    }
    uint64_t covered = 0;
    for (const Extent& extent : extents_) {
        if (extent.volume_offset > covered) return missing(covered, extent.volume_offset);
        if (extent.volume_offset < covered) {
            return fail(Code::corrupt, "{}: two extents overlap at volume offset {}",
                        members_[extent.member].partition.name(), extent.volume_offset);
        }
        covered += extent.length;
    }
    const Member& first = members_[extents_[0].member];
    size_ = first.volume_size;
    if (covered < size_) return missing(covered, size_);
    if (covered > size_) {
        return fail(Code::corrupt, "{}: the volume has {} bytes, but extents for {}",
                    first.partition.name(), size_, covered);
    }
    return {};
}

Failure Span::missing(uint64_t from, uint64_t to) const {
    const Member& lowest = members_[extents_[0].member];
    const std::string name = lowest.partition.name();
    if (from == 0) {
        return fail(Code::not_found,
                    "{} is a later part of the spanned VMware volume {}, whose first LUN is "
                    "missing; add each other LUN as span=LUN",
                    name, lowest.volume_uuid);
    }
    if (members_.size() >= lowest.member_count) {
        return fail(Code::corrupt, "{}: no extent holds bytes {} to {} of the volume", name, from,
                    to);
    }
    // Each LUN's first extent began where the volume ended when it joined. So the first gap is
    // the LUN that joined next after those that hold all the bytes before it.
    std::set<size_t> earlier;
    for (const Extent& extent : extents_) {
        if (extent.volume_offset < from) earlier.insert(extent.member);
    }
    const std::string& known_as = lowest.member_names.at(earlier.size());
    return fail(Code::not_found,
                "{}: the VMware volume spans {} LUNs, and lacks {}. LUN {} is missing{}; add each "
                "other LUN as span=LUN",
                name, lowest.member_count, lowest.member_count - members_.size(),
                earlier.size() + 1,
                known_as.empty() ? "" : ", which ESXi calls " + printable(known_as));
}

std::vector<Part> Span::parts() const {
    std::vector<Part> parts;
    parts.reserve(members_.size());
    for (const Member& member : members_) {
        parts.push_back({member.partition.device.name, member.partition.number});
    }
    for (const Extent& extent : extents_) parts[extent.member].bytes += extent.length;
    return parts;
}

Result<> Span::read(VolumeOffset offset, IoVector data) const {
    if (!fits(offset.value, data.size(), size_)) {
        return fail(Code::corrupt, "offset {} is outside the volume, which has {} bytes",
                    offset.value, size_);
    }
    auto extent = std::partition_point(extents_.begin(), extents_.end(), [&](const Extent& each) {
        return each.volume_offset + each.length <= offset.value;
    });
    for (size_t done = 0; done < data.size(); ++extent) {
        const uint64_t inside = offset.value + done - extent->volume_offset;
        const size_t length = std::min<uint64_t>(data.size() - done, extent->length - inside);
        TRY(members_[extent->member].partition.read(extent->partition_offset + inside,
                                                    data.slice(done, length)));
        done += length;
    }
    return {};
}

Result<Buffer> Span::read(VolumeOffset offset, size_t bytes) const {
    Buffer buffer = Buffer::uninitialized(bytes);
    TRY(read(offset, buffer));
    return buffer;
}

}  // namespace vmfs::esxi
