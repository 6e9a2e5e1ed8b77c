// SPDX-License-Identifier: GPL-2.0-or-later
#include "transfer.h"

#include "base/sync.h"
#include "base/units.h"

namespace vmfs::tool {
namespace {

constexpr uint64_t transfer_chunk = 1 * MiB;
constexpr unsigned chunks_at_once = 16;
constexpr Duration checkpoint_period = 2s;

// Works on chunks side by side, on one loop, and uses their buffers again.
class ChunkPipeline {
public:
    using Work = std::function<Result<>(uint64_t offset, Bytes buffer)>;

    ChunkPipeline(Runtime& runtime, unsigned buffers_for_each, Work work)
        : buffers_for_each_(buffers_for_each),
          work_(std::move(work)),
          tasks_(runtime, chunks_at_once / buffers_for_each) {}

    // Starts on the first chunk before `end`, and returns its length.
    Result<uint64_t> start(uint64_t offset, uint64_t end) {
        const uint64_t length = std::min(end - offset, transfer_chunk - offset % transfer_chunk);
        TRY(tasks_.start([=, this] {
            if (spare_.empty()) {
                spare_.push_back(Buffer::uninitialized(buffers_for_each_ * transfer_chunk));
            }
            Buffer buffer = std::move(spare_.back());
            spare_.pop_back();
            Result<> outcome = work_(offset, buffer.bytes(0, buffers_for_each_ * length));
            spare_.push_back(std::move(buffer));
            return outcome;
        }));
        return length;
    }
    Result<> wait() { return tasks_.wait(); }

private:
    const unsigned buffers_for_each_;
    const Work work_;
    std::vector<Buffer> spare_;
    TaskGroup tasks_;
};

}  // namespace

Result<uint64_t> copy_rest(Runtime& runtime, ByteStore& source, ByteStore& target, uint64_t start,
                           const TransferWatch& watch) {
    uint64_t written = 0;
    ChunkPipeline pipeline(runtime, 1, [&](uint64_t offset, Bytes buffer) -> Result<> {
        TRY(source.read(offset, buffer));
        if (is_zero(buffer)) return {};
        written += buffer.size();
        return target.write(offset, buffer, Durability::cached);
    });
    const uint64_t size = TRY(source.size());
    Instant next_checkpoint = runtime.now() + checkpoint_period;
    for (uint64_t offset = start; offset < size;) {
        const Run run = TRY(source.describe(offset, size - offset));
        const uint64_t end = offset + run.length;
        while (offset < end) {
            offset += run.zeros ? run.length : TRY(pipeline.start(offset, end));
            watch.progress(offset);
            if (runtime.now() < next_checkpoint) continue;
            TRY(pipeline.wait());
            TRY(target.flush());
            TRY(watch.checkpoint(offset));
            next_checkpoint = runtime.now() + checkpoint_period;
        }
    }
    TRY(pipeline.wait());
    TRY(target.flush());
    return written;
}

Result<> compare_files(Runtime& runtime, ByteStore& source, ByteStore& target,
                       const TransferWatch& watch) {
    const uint64_t size = TRY(source.size());
    if (const uint64_t other = TRY(target.size()); other != size) {
        return fail(Code::corrupt, "it has {} bytes, and its source has {}", other, size);
    }
    ChunkPipeline pipeline(runtime, 2, [&](uint64_t offset, Bytes buffer) -> Result<> {
        const Bytes wanted = buffer.first(buffer.size() / 2);
        const Bytes found = buffer.last(buffer.size() / 2);
        TRY(source.read(offset, wanted));
        TRY(target.read(offset, found));
        if (same_bytes(wanted, found)) return {};
        const auto first = std::mismatch(wanted.begin(), wanted.end(), found.begin()).first;
        return fail(Code::corrupt, "it differs from its source at offset {}",
                    offset + (first - wanted.begin()));
    });
    for (uint64_t offset = 0; offset < size;) {
        const Run ours = TRY(source.describe(offset, size - offset));
        const uint64_t end = offset + ours.length;
        while (offset < end) {
            const Run theirs =
                ours.zeros ? TRY(target.describe(offset, end - offset)) : Run{end - offset};
            for (const uint64_t stop = offset + theirs.length; offset < stop;) {
                offset += theirs.zeros ? theirs.length : TRY(pipeline.start(offset, stop));
                watch.progress(offset);
            }
        }
    }
    return pipeline.wait();
}

}  // namespace vmfs::tool
