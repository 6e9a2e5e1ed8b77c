// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/mover.h"

#include "base/safety.h"
#include "volume/file.h"

namespace vmfs {
namespace {

constexpr unsigned deepest_move = 32;
// Shorter runs of zeros are written, rather than split a request.
constexpr uint64_t smallest_hole = 64 * KiB;

class Mover {
public:
    Mover(ByteStore& source, ByteStore& destination, const Move& move)
        : source_(source),
          destination_(destination),
          move_(move),
          source_file_(dynamic_cast<File*>(&source)),
          destination_file_(dynamic_cast<File*>(&destination)) {}

    // Positions count from the start of the range.
    Result<> run(Runtime& runtime) {
        TaskGroup chunks(runtime, std::clamp(move_.depth, 1U, deepest_move));
        uint64_t hole = 0;  // the runs of zeros just before `at`
        for (uint64_t at = 0; at < move_.length;) {
            const Run run = TRY(source_.describe(move_.from + at, move_.length - at));
            const uint64_t end = at + run.length;
            if (run.zeros) {
                hole += run.length;
                at = end;
                continue;
            }
            TRY(make_hole(at - hole, hole));
            hole = 0;
            // A chunk runs on to the end of a block, so that many small holes cost no more
            // requests.
            while (at < end) {
                const uint64_t length =
                    std::min(block_size - (move_.to + at) % block_size, move_.length - at);
                TRY(chunks.start([this, at, length] { return move_chunk(at, length); }));
                at += length;
                if (move_.progress) TRY(move_.progress(at));
            }
        }
        TRY(make_hole(move_.length - hole, hole));
        return chunks.wait();
    }

private:
    Result<> make_hole(uint64_t at, uint64_t length) {
        if (move_.is_blank || length == 0) return {};
        return destination_.write_zeros(move_.to + at, length, Space::release);
    }

    [[nodiscard]] bool offloads() const {
        return move_.may_offload && source_file_ != nullptr && destination_file_ != nullptr &&
               destination_file_->may_offload_from(*source_file_);
    }

    Result<> move_chunk(uint64_t at, uint64_t length) {
        const uint64_t end = at + length;
        while (offloads() && ((move_.from + at) | (move_.to + at)) % grain_size == 0 &&
               end - at >= smallest_hole) {
            auto found = source_file_->locate(move_.from + at, round_down(end - at, grain_size));
            if (failed_with(found, Code::unsupported)) break;
            const Extent extent = TRY(std::move(found));
            if (extent.length < smallest_hole) break;
            const uint64_t step = round_down(extent.length, grain_size);
            auto moved = extent.address ? destination_file_->offload_copy(
                                              *source_file_, move_.from + at, move_.to + at, step)
                                        : make_hole(at, step);
            if (failed_with(moved, Code::unsupported)) {
                RARE("the mover falls back to reading and writing");
                break;
            }
            TRY(std::move(moved));
            at += step;
        }
        if (at == end) return {};

        // Buffers are used again, because faulting fresh memory in costs as much as the copy.
        if (idle_.empty())
            idle_.push_back(Buffer::uninitialized(std::min(block_size, move_.length)));
        Buffer buffer = std::move(idle_.back());
        idle_.pop_back();
        auto copied = read_and_write(at, buffer.bytes(0, end - at));
        idle_.push_back(std::move(buffer));
        return copied;
    }

    Result<> read_and_write(uint64_t at, Bytes data) {
        TRY(source_.read(move_.from + at, data));
        const auto is_hole = [&](uint64_t start) {
            return move_.skips_zeros &&
                   is_zero(data.subspan(start, std::min(smallest_hole, data.size() - start)));
        };
        for (uint64_t start = 0, end = 0; start < data.size(); start = end) {
            const bool hole = is_hole(start);
            do {
                end = std::min(end + smallest_hole, data.size());
            } while (end < data.size() && is_hole(end) == hole);
            TRY(hole ? make_hole(at + start, end - start)
                     : destination_.write(move_.to + at + start, data.subspan(start, end - start),
                                          Durability::cached));
        }
        return {};
    }

    ByteStore& source_;
    ByteStore& destination_;
    const Move& move_;
    File* const source_file_;
    File* const destination_file_;
    std::vector<Buffer> idle_;
};

}  // namespace

Result<> move_data(Runtime& runtime, ByteStore& source, ByteStore& destination, const Move& move) {
    const bool overlaps = move.from < move.to + move.length && move.to < move.from + move.length;
    if (&source == &destination && overlaps)
        return fail(Code::invalid, "a range cannot be copied onto itself");
    return Mover(source, destination, move).run(runtime);
}

}  // namespace vmfs
