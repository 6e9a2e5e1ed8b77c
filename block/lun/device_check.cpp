// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/device_check.h"

namespace vmfs {

Reply DeviceCheck::compare(const LunInfo& found, const std::string& path) {
    if (info_.size == 0) {
        info_ = found;
        first_path_ = path;
    }
    if (found.device_id == info_.device_id && found.sector_size == info_.sector_size) return {};
    return {Outcome::foreign, fmt::format("it leads to another LUN, whose ID is {}, not {}",
                                          found.device_id, info_.device_id)};
}

Reply DeviceCheck::run(Session& session, const std::string& path, LunInfo& found,
                       Patience& patience) {
    found = {};
    Reply reply = session.describe(Questions::all, found, patience);
    if (reply.good()) reply = compare(found, path);
    if (!reply.good()) return reply;

    std::unique_lock lock(mutex_);
    const Fingerprint fingerprint = fingerprint_;
    lock.unlock();
    if (fingerprint.bytes.empty()) {
        if (!found.device_id.empty() || path == first_path_) return {};
        return {Outcome::unavailable,
                "the LUN has no device ID, so nothing shows that it is the "
                "one that the first portal has"};
    }
    const Buffer sector(info_.sector_size);
    reply = session.execute({Op::read, fingerprint.sector_offset, sector}, patience);
    if (!reply.good() ||
        same_bytes(sector.bytes(fingerprint.offset_in_sector, fingerprint.bytes.size()),
                   fingerprint.bytes))
        return reply;
    return {Outcome::foreign, "the LUN there does not hold this volume"};
}

void DeviceCheck::expect(Fingerprint fingerprint) {
    const std::lock_guard lock(mutex_);
    fingerprint_ = std::move(fingerprint);
    start_round();
}

}  // namespace vmfs
