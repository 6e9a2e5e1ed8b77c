// SPDX-License-Identifier: GPL-2.0-or-later
#include "access/copy.h"

#include <vector>

#include "base/sync.h"
#include "base/units.h"

namespace vmfs {
namespace {

constexpr uint64_t chunk_size = MiB;
constexpr unsigned chunks_in_flight = 16;
// Shorter runs of zeros are written, rather than split a request.
constexpr uint64_t smallest_hole = 64 * KiB;

Result<> copy_chunk(ByteStore& source, ByteStore& destination, const Buffer& buffer,
                    uint64_t offset, uint64_t length) {
    TRY(source.read(offset, buffer.bytes(0, length)));
    const auto is_hole = [&](uint64_t at) {
        return is_zero(buffer.bytes(at, std::min(smallest_hole, length - at)));
    };
    for (uint64_t start = 0, end = 0; start < length; start = end + smallest_hole) {
        for (end = start; end < length && !is_hole(end);)
            end = std::min(end + smallest_hole, length);
        if (end > start)
            TRY(destination.write(offset + start, buffer.bytes(start, end - start),
                                  Durability::cached));
    }
    return {};
}

}  // namespace

Result<> copy_sparsely(Runtime& runtime, ByteStore& source, ByteStore& destination, uint64_t size,
                       const std::function<Result<>(uint64_t)>& progress) {
    // Buffers are used again, because faulting fresh memory in costs as much as the copy.
    std::vector<Buffer> idle;
    const auto copy = [&](uint64_t offset, uint64_t length) {
        if (idle.empty()) idle.push_back(Buffer::uninitialized(chunk_size));
        Buffer buffer = std::move(idle.back());
        idle.pop_back();
        auto copied = copy_chunk(source, destination, buffer, offset, length);
        idle.push_back(std::move(buffer));
        return copied;
    };
    TaskGroup chunks(runtime, chunks_in_flight);
    for (uint64_t offset = 0; offset < size;) {
        const Run run = TRY(source.describe(offset, size - offset));
        const uint64_t end = offset + run.length;
        if (run.zeros) offset = end;
        // A chunk runs on to its aligned end, so that many small holes cost no more requests.
        while (offset < end) {
            const uint64_t length = std::min(round_up(offset + 1, chunk_size), size) - offset;
            TRY(chunks.start([&, offset, length] { return copy(offset, length); }));
            offset += length;
            TRY(progress(offset));
        }
    }
    return chunks.wait();
}

}  // namespace vmfs
