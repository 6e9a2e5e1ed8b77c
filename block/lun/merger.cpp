// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/merger.h"

#include "base/safety.h"
#include "base/sync.h"
#include "base/units.h"

namespace vmfs {
namespace {

constexpr size_t longest_joining = 64 * KiB;
constexpr size_t longest_batch = 256 * KiB;
// With fewer in flight, the target is better kept busy by separate commands.
constexpr unsigned least_depth = 8;

}  // namespace

struct Merger::Batch {
    Batch(Runtime& runtime, uint64_t start)
        : loop(runtime.current_loop()), offset(start), ended(runtime) {}

    Loop& loop;
    const uint64_t offset;
    size_t size = 0;
    unsigned requests = 0;
    std::vector<iovec> pieces;
    Result<> outcome;
    Event ended;
};

Result<> Merger::write(uint64_t offset, IoVector data, Durability durability) {
    if (durability == Durability::cached) return submit(writes_, offset, data);
    return lun_.write(offset, data, durability, lun_.bounded());
}

Result<> Merger::transfer(Op op, uint64_t offset, IoVector data) {
    return op == Op::read ? lun_.read(offset, data, lun_.bounded())
                          : lun_.write(offset, data, Durability::cached, lun_.bounded());
}

Result<> Merger::submit(Stream& stream, uint64_t offset, IoVector data) {
    const bool follows = stream.next.exchange(offset + data.size()) == offset;
    const bool is_deep = ++stream.in_flight >= least_depth;
    const Finally leave([&] { stream.in_flight--; });
    if (follows && is_deep && data.size() <= longest_joining) {
        const auto batch = join(stream, offset, data);
        batch->ended.wait();
        // A bad sector, or one that the array has no space for, fails only its own request.
        const bool may_be_anothers =
            failed_with(batch->outcome, Code::io) || failed_with(batch->outcome, Code::no_space);
        if (!may_be_anothers || batch->requests == 1) return batch->outcome;
        RARE("a merged request is sent again by itself");
    }
    return transfer(stream.op, offset, data);
}

std::shared_ptr<Merger::Batch> Merger::join(Stream& stream, uint64_t offset, IoVector data) {
    Runtime& runtime = lun_.runtime();
    const std::lock_guard lock(mutex_);
    std::shared_ptr<Batch>& batch = stream.open;
    // It takes half of those in flight at most, so that the target has the others meanwhile.
    const bool fits =
        batch && &batch->loop == &runtime.current_loop() && batch->offset + batch->size == offset &&
        batch->size + data.size() <= longest_batch && 2 * batch->requests < stream.in_flight;
    if (!fits) {
        batch = std::make_shared<Batch>(runtime, offset);
        batch->loop.spawn([this, &stream, batch] { send(stream, *batch); });
    }
    data.for_each([&](Bytes piece) { batch->pieces.push_back({piece.data(), piece.size()}); });
    batch->size += data.size();
    if (++batch->requests == 2) RARE("neighbouring requests are merged");
    return batch;
}

void Merger::send(Stream& stream, Batch& batch) {
    {
        const std::lock_guard lock(mutex_);
        if (stream.open.get() == &batch) stream.open.reset();
    }
    batch.outcome = transfer(stream.op, batch.offset, IoVector(batch.pieces, 0, batch.size));
    batch.ended.set();
}

}  // namespace vmfs
