// SPDX-License-Identifier: GPL-2.0-or-later
// Finds the changes in a log that the disk may lack, from the log's bytes alone.
#pragma once

#include <deque>
#include <map>

#include "base/runtime.h"
#include "flash/log_format.h"

namespace vmfs::flash {

// A part of one block, as a write that has been destaged left it.
struct Witness {
    uint64_t offset = 0;
    uint32_t length = 0;
    uint32_t checksum = 0;  // of the block, with zeros round that part
};

struct LogTail {
    Serial destaged = 0;
    std::deque<Change> changes;  // from destaged + 1, up to the first that is missing or torn
    uint64_t bytes = 0;
    std::map<Slot, std::vector<uint32_t>> checksums;  // by their frame's first data slot

    // A few of the latest writes up to `destaged` that no later one in the log touches.
    std::vector<Witness> witnesses;

    // The last serial in any sound frame. If changes before it are missing, a power cut has torn
    // the log, or it has been damaged before any record of their flush.
    Serial newest = 0;

    [[nodiscard]] Serial last() const { return destaged + changes.size(); }
    // Checks what it reads. The slots lie in one frame.
    Result<> read(ByteStore& log, Slot first, Bytes blocks) const;
};

// The disk is known to have everything up to `destaged`. Fails with Code::corrupt if a change is
// missing that had been promised to the guest. `on_read` is called after each read.
Result<LogTail> scan_log(
    ByteStore& log, const LogHead& head, Serial destaged, const Job& on_read = [] {});

}  // namespace vmfs::flash
