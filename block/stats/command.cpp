// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/command.h"

namespace vmfs::stats {
namespace {

struct BlockRange {
    uint64_t first = 0;
    uint64_t count = 0;
};

// An opcode's top three bits give the length and layout of its CDB.
std::optional<BlockRange> range_in(ConstBytes cdb) {
    const unsigned group = cdb[0] >> 5;
    if (group == 0 && cdb.size() >= 6) {
        return BlockRange{load_be<uint32_t>(cdb, 0) & 0x1fffff, cdb[4] == 0 ? 256U : cdb[4]};
    }
    if (group == 1 && cdb.size() >= 10) {
        return BlockRange{load_be<uint32_t>(cdb, 2), load_be<uint16_t>(cdb, 7)};
    }
    if (group == 5 && cdb.size() >= 12) {
        return BlockRange{load_be<uint32_t>(cdb, 2), load_be<uint32_t>(cdb, 6)};
    }
    if (group == 4 && cdb.size() >= 16) {
        return BlockRange{load_be<uint64_t>(cdb, 2), load_be<uint32_t>(cdb, 10)};
    }
    return std::nullopt;
}

std::optional<Command> transfer_in(Kind kind, ConstBytes cdb, uint64_t data) {
    const auto range = range_in(cdb);
    if (!range || range->count == 0 || data < range->count) return std::nullopt;
    const uint64_t block_size = data / range->count;
    if (range->first > largest_disk / block_size) return std::nullopt;
    const Command command{kind, range->first * block_size, data};
    return command.possible() ? std::optional(command) : std::nullopt;
}

}  // namespace

std::optional<Command> decode_cdb(ConstBytes cdb, uint64_t data) {
    if (cdb.empty()) return std::nullopt;
    switch (cdb[0]) {
        case 0x08:  // READ (6), (10), (12) and (16)
        case 0x28:
        case 0xa8:
        case 0x88:
            return transfer_in(Kind::read, cdb, data);
        case 0x0a:  // WRITE (6), (10), (12) and (16)
        case 0x2a:
        case 0xaa:
        case 0x8a:
        case 0x2e:  // WRITE AND VERIFY (10), (12) and (16)
        case 0xae:
        case 0x8e:
            return transfer_in(Kind::write, cdb, data);
        case 0x35:  // SYNCHRONIZE CACHE (10) and (16)
        case 0x91:
            return Command{Kind::flush};
        case 0x42:  // UNMAP
            return Command{Kind::discard};
        case 0x41:  // WRITE SAME (10) and (16)
        case 0x93:
            return Command{Kind::zero_write};
        default:
            return std::nullopt;
    }
}

}  // namespace vmfs::stats
