// SPDX-License-Identifier: GPL-2.0-or-later
// The dirty ranges that are not whole blocks of data: zeros, discards and parts of blocks.
// They lie over whatever the index or the disk has for their blocks.
#pragma once

#include <map>

#include "flash/log_format.h"

namespace vmfs::flash {

struct Patch {
    uint64_t offset = 0;
    uint64_t end = 0;
    Serial serial = 0;
    Slot slot = 0;  // data lies within one block, at the same place in this slot
    Kind kind = Kind::data;
};

class Patches {
public:
    // Replaces what lies under it.
    void add(const Patch& patch);
    void erase(uint64_t offset, uint64_t end);
    // In order, and cut to the range.
    [[nodiscard]] std::vector<Patch> within(uint64_t offset, uint64_t end) const;

    [[nodiscard]] size_t count() const { return by_end_.size(); }
    [[nodiscard]] uint64_t memory() const { return count() * (sizeof(Patch) + 48); }

private:
    std::map<uint64_t, Patch> by_end_;
};

}  // namespace vmfs::flash
