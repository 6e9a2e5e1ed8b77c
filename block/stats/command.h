// SPDX-License-Identifier: GPL-2.0-or-later
// A guest's command, as the statistics see it.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string_view>

#include "base/bytes.h"
#include "base/runtime.h"

namespace vmfs::stats {

// The numbers are stored in traces.
enum class Kind : uint8_t { read = 0, write = 1, flush = 2, discard = 3, zero_write = 4 };
inline constexpr std::array<std::string_view, 5> kind_names{"read", "write", "flush", "discard",
                                                            "zero-write"};

constexpr size_t index_of(Kind kind) {
    return static_cast<size_t>(kind);
}

// Only these go into the histograms.
constexpr bool moves_data(Kind kind) {
    return kind == Kind::read || kind == Kind::write;
}

// Seek distances are in these, whatever the guest's sector size.
inline constexpr uint64_t logical_block = 512;
// QEMU's limits, which keep all arithmetic on a command from overflowing.
inline constexpr uint64_t largest_disk = INT64_MAX;
inline constexpr uint64_t largest_transfer = INT32_MAX;

struct Command {
    Kind kind = Kind::read;
    uint64_t offset = 0;  // in bytes, like the length
    uint64_t length = 0;

    bool operator==(const Command&) const = default;
    [[nodiscard]] constexpr bool possible() const {
        return offset <= largest_disk && length <= largest_disk - offset &&
               (!moves_data(kind) || length <= largest_transfer);
    }
};

struct Arrival {
    Command command;
    Instant time;
    uint32_t outstanding = 0;        // other reads and writes in flight
    uint32_t outstanding_alike = 0;  // those of them that go in the same direction
};

// What a passed-through SCSI command does, or nothing if it leaves the medium alone.
// `data` is its buffer's size. The ranges of UNMAP and WRITE SAME are not worked out.
std::optional<Command> decode_cdb(ConstBytes cdb, uint64_t data);

}  // namespace vmfs::stats
