// SPDX-License-Identifier: GPL-2.0-or-later
// The bytes of a log file: a label, two marks, and segments of 4 KiB slots. A segment holds
// either frames of writes, or clean blocks that only the index in memory describes.
#pragma once

#include "base/store.h"
#include "base/units.h"
#include "flash/vault.h"

namespace vmfs::flash {

inline constexpr uint64_t block_size = 4 * KiB;
inline constexpr uint64_t label_size = 2 * block_size;
inline constexpr uint64_t slots_start = label_size + 2 * block_size;
inline constexpr uint32_t least_segment_slots = 4;
inline constexpr uint32_t most_segment_slots = 1024;
inline constexpr uint64_t most_log_size = 8 * TiB;

// Counts the writes of a generation, from 1.
using Serial = uint64_t;
// Counts a log's blocks, from its first segment.
using Slot = uint32_t;

constexpr uint64_t position_of(Slot slot) {
    return slots_start + uint64_t{slot} * block_size;
}

struct Label {
    uint64_t copy = 0;
    bool replica = false;   // a peer's copy
    Generation generation;  // its number is 0 until the first write-back
    uint32_t segment_slots = 0;
    uint64_t wanted_size = 0;  // these two are for the folder's fair share
    uint64_t user = 0;
    std::string host;  // the owner's
    Recipe recipe;

    [[nodiscard]] Blob encode() const;
    static Result<Label> decode(ConstBytes bytes);
    bool operator==(const Label&) const = default;
};

// A checkpoint. It goes to two places in turn, so that a torn one leaves the one before.
struct Mark {
    uint64_t token = 0;
    uint64_t count = 0;
    Serial destaged = 0;  // the disk durably has every write up to here
    Serial promised = 0;  // the guest has been told that every write up to here is durable
    bool closed = false;  // the vault is clean again
    // `destaged` is a checkpoint that the vault has had. The first release's marks run ahead of it.
    bool follows_vault = false;

    [[nodiscard]] uint64_t position() const { return label_size + count % 2 * block_size; }
    [[nodiscard]] Blob encode() const;
    static Result<Mark> decode(ConstBytes bytes);
};

struct LogHead {
    Label label;
    Mark mark;  // the later of the label's generation, or else all zeros

    [[nodiscard]] bool is_open() const { return label.generation.number != 0 && !mark.closed; }
    // Whether a dirty vault of this generation is older than one that the log has seen.
    [[nodiscard]] bool is_ahead_of(const Vault& vault) const {
        return mark.closed || (mark.follows_vault && mark.destaged > vault.checkpoint);
    }
};
// Fails with Code::not_found if the label is all zeros.
Result<LogHead> read_head(ByteStore& log);

// In whole blocks, for direct I/O.
Buffer padded(const Blob& record);

enum class Kind : uint8_t { data = 1, zeros = 2, unmapped_zeros = 3, discard = 4 };

// One write of the guest, or a part of one.
struct Change {
    uint64_t offset = 0;
    uint32_t length = 0;
    Slot slot = 0;     // data starts offset % block_size bytes into it
    uint32_t lag = 1;  // its serial, less the last that was promised when it arrived
    Kind kind = Kind::data;
    bool forced = false;
    uint8_t progress = 0;  // the destager's; not stored

    [[nodiscard]] uint64_t end() const { return offset + length; }
    [[nodiscard]] uint32_t slots() const {
        return kind == Kind::data ? divide_up(end(), block_size) - offset / block_size : 0;
    }
};

inline constexpr uint32_t most_frame_changes = 120;
inline constexpr uint32_t most_frame_slots = 256;
inline constexpr uint32_t most_change_length = 256 * MiB;

// A frame is this in one block, and then its changes' slots in order.
struct FrameHead {
    Serial first = 0;
    std::vector<Change> changes;
    std::vector<uint32_t> checksums;  // one for each slot

    [[nodiscard]] Serial last() const { return first + changes.size() - 1; }
    void encode(uint64_t token, Bytes block) const;
    // Nothing unless `block`, which lies at `slot`, starts a frame of this generation.
    static std::optional<FrameHead> decode(ConstBytes block, uint64_t token, Slot slot);
};

// Whether each block of `data` has its checksum.
bool verify_blocks(ConstBytes data, std::span<const uint32_t> checksums);

}  // namespace vmfs::flash
