// SPDX-License-Identifier: GPL-2.0-or-later
// What hosts say to each other. Each request has one reply, and replies come in order.
#pragma once

#include "flash/log_format.h"
#include "flash/world.h"

namespace vmfs::flash {

inline constexpr uint16_t default_port = 7461;
inline constexpr uint32_t most_payload = 4 * MiB;

enum class Verb : uint8_t {
    // A connection's first request. `count` is the client's timeout in milliseconds.
    create = 1,  // a replica of `offset` bytes; the payload is its label
    fetch = 2,   // read the log of copy `offset`, which takes no more writes from now on
    borrow = 3,  // read the clean blocks that copy `offset` left behind in a migration

    write = 4,
    write_durably = 5,
    flush = 6,
    read = 7,     // `count` bytes of the log
    look_up = 8,  // `count` bytes of the disk
    ping = 9,
    drop = 10,  // delete the copy

    done = 128,
    failed = 129,  // `count` is a Linux errno, and the payload a text
};

struct Message {
    static constexpr size_t size = 24;

    Verb verb = Verb::ping;
    uint64_t offset = 0;
    uint32_t count = 0;
    uint32_t payload = 0;

    [[nodiscard]] std::array<uint8_t, size> encode() const;
    static Result<Message> decode(ConstBytes bytes);
};

Result<> send_message(Stream& stream, Message message, ConstBytes payload, Duration patience);
// The caller then receives the payload.
Result<Message> receive_message(Stream& stream, Duration patience);

// The payload of the reply to a first request.
struct Greeting {
    std::string host;
    std::string folder;
    uint64_t size = 0;

    [[nodiscard]] Blob encode() const;
    static Result<Greeting> decode(ConstBytes bytes);
};

}  // namespace vmfs::flash
