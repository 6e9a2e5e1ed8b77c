// SPDX-License-Identifier: GPL-2.0-or-later
// An array of bytes that can be read and written: a local file, a file on a volume,
// or the node below a QEMU driver. Requests may overlap in time and come from any
// loop. They need no alignment.
#pragma once

#include "base/error.h"
#include "base/io_vector.h"

namespace vmfs {

enum class Durability {
    cached,  // durable after the next flush
    forced,  // durable on completion (FUA)
};

// What write_zeros() may do with the space that the range takes.
enum class Space { keep, release };

// A range of bytes that are all of one kind.
struct Run {
    uint64_t length = 0;
    bool zeros = false;     // known to read as zeros
    bool allocated = true;  // takes space
};

class ByteStore {
public:
    virtual ~ByteStore() = default;

    virtual Result<uint64_t> size() = 0;
    // Bytes past the end read as zeros.
    virtual Result<> read(uint64_t offset, IoVector data) = 0;
    // A write past the end grows the store, and the gap reads as zeros.
    virtual Result<> write(uint64_t offset, IoVector data, Durability durability) = 0;
    // Makes every completed write and resize durable.
    virtual Result<> flush() = 0;
    virtual Result<> resize(uint64_t size) = 0;

    // By default, writes buffers of zeros.
    virtual Result<> write_zeros(uint64_t offset, uint64_t length, Space space);
    // A hint that the range's contents no longer matter. By default, ignored.
    virtual Result<> discard(uint64_t offset, uint64_t length);
    // The first run in a range that is not empty. By default, all of it is data.
    virtual Result<Run> describe(uint64_t offset, uint64_t length);
};

}  // namespace vmfs
