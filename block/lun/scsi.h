// SPDX-License-Identifier: GPL-2.0-or-later
// SCSI on the wire (SPC-4, SBC-3): command blocks, status, and what a LUN says of itself.
#pragma once

#include <array>
#include <vector>

#include "lun/session.h"

namespace vmfs::scsi {

using vmfs::Direction;

struct Request {
    std::array<uint8_t, 16> cdb{};
    size_t cdb_size = 0;
    Direction direction = Direction::none;
    IoVector data = {};
    bool whole = false;  // a short transfer is a failure
};

using ParameterList = std::array<uint8_t, 108>;

// Not for Op::reset and Op::echo, which are no commands. The request may point into `parameters`.
Request encode(const LunCommand& command, uint32_t sector_size, ParameterList& parameters);

struct Sense {
    int key = 0;
    int code = 0;  // the additional sense code in the high byte, and its qualifier in the low
    bool is_deferred = false;  // it is about an earlier command, and this one was not carried out
};

inline constexpr int status_check_condition = 0x02;

// Of either format. Bytes that are missing count as zeros.
Sense decode_sense(ConstBytes data);
std::string_view name_of_sense_key(int key);
// The reply has no detail.
Reply interpret(int status, Sense sense = {});

// One range of GET LBA STATUS's answer.
struct MapRun {
    uint64_t offset;
    uint64_t length;
    bool is_mapped;
};
std::vector<MapRun> decode_map_status(ConstBytes answer, uint32_t sector_size);
// For LUNs that are not SCSI devices.
void encode_map_status(const MapRun& run, uint32_t sector_size, IoVector answer);

// Whether EXTENDED COPY can name this LUN.
bool can_be_named(const LunInfo& lun);

// Asks the LUN about itself through `send`.
Reply describe(const std::function<Reply(const Request&)>& send, Questions questions,
               LunInfo& info);

}  // namespace vmfs::scsi
