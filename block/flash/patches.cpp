// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/patches.h"

namespace vmfs::flash {

void Patches::add(const Patch& patch) {
    erase(patch.offset, patch.end);
    by_end_.emplace(patch.end, patch);
}

void Patches::erase(uint64_t offset, uint64_t end) {
    auto at = by_end_.upper_bound(offset);
    while (at != by_end_.end() && at->second.offset < end) {
        if (at->second.offset < offset) {
            Patch before = at->second;
            before.end = offset;
            by_end_.emplace(offset, before);
        }
        if (at->second.end > end) {
            at->second.offset = end;
            return;
        }
        at = by_end_.erase(at);
    }
}

std::vector<Patch> Patches::within(uint64_t offset, uint64_t end) const {
    std::vector<Patch> found;
    for (auto at = by_end_.upper_bound(offset); at != by_end_.end() && at->second.offset < end;
         ++at) {
        Patch& part = found.emplace_back(at->second);
        part.offset = std::max(part.offset, offset);
        part.end = std::min(part.end, end);
    }
    return found;
}

}  // namespace vmfs::flash
