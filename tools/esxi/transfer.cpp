// SPDX-License-Identifier: GPL-2.0-or-later
#include "transfer.h"

#include <algorithm>

#include "base/units.h"
#include "volume/mover.h"

namespace vmfs::tool {
namespace {

// A copy goes in legs, each sized from the last so that it takes about this long.
constexpr Duration checkpoint_period = 2s;
constexpr uint64_t least_leg_data = 16 * MiB;
constexpr int most_leg_growth = 4;

struct Leg {
    uint64_t length = 0;
    uint64_t data = 0;  // its bytes that are not in holes
};

Result<Leg> plan_leg(ByteStore& source, uint64_t start, uint64_t size, uint64_t most_data) {
    Leg leg;
    while (start + leg.length < size && leg.data < most_data) {
        const Run run = TRY(source.describe(start + leg.length, size - start - leg.length));
        const uint64_t step = run.zeros ? run.length : std::min(run.length, most_data - leg.data);
        leg.length += step;
        leg.data += run.zeros ? 0 : step;
    }
    return leg;
}

Move move_in_place(uint64_t start, uint64_t length, const TransferWatch& watch) {
    return {.from = start, .to = start, .length = length, .progress = [=, &watch](uint64_t done) {
                watch.progress(start + done);
                return Result<>();
            }};
}

// A store that changes nothing: a write succeeds if `actual` holds those bytes already.
// Without `actual`, it holds zeros.
class Comparison final : public ByteStore {
public:
    Comparison(Runtime& runtime, ByteStore* actual) : runtime_(runtime), actual_(actual) {}

    Result<> write(uint64_t offset, IoVector data, Durability /*durability*/) override {
        if (idle_.empty()) idle_.emplace_back();
        Buffer held = std::move(idle_.back());
        idle_.pop_back();
        if (held.size() < data.size()) held = Buffer(data.size());
        if (actual_ != nullptr) TRY(actual_->read(offset, held.bytes(0, data.size())));

        std::optional<uint64_t> difference;
        size_t done = 0;
        data.for_each([&](ConstBytes wanted) {
            const ConstBytes found = held.bytes(done, wanted.size());
            if (!difference && !same_bytes(wanted, found))
                difference = done + (std::ranges::mismatch(wanted, found).in1 - wanted.begin());
            done += wanted.size();
        });
        idle_.push_back(std::move(held));
        if (!difference) return {};
        return fail(Code::corrupt, "it differs from its source at offset {}", offset + *difference);
    }

    Result<> write_zeros(uint64_t offset, uint64_t length, Space /*space*/) override {
        if (actual_ == nullptr) return {};
        Comparison zeros(runtime_, nullptr);
        return move_data(runtime_, *actual_, zeros, {offset, offset, length});
    }

    Result<uint64_t> size() override { return refusal(); }
    Result<> read(uint64_t /*offset*/, IoVector /*data*/) override { return refusal(); }
    Result<> flush() override { return refusal(); }
    Result<> resize(uint64_t /*size*/) override { return refusal(); }

private:
    static Failure refusal() { return fail(Code::unsupported, "a comparison only takes writes"); }

    Runtime& runtime_;
    ByteStore* const actual_;
    std::vector<Buffer> idle_;
};

}  // namespace

Result<uint64_t> copy_rest(Runtime& runtime, ByteStore& source, ByteStore& target, uint64_t start,
                           const TransferWatch& watch) {
    const uint64_t size = TRY(source.size());
    uint64_t copied = 0;
    uint64_t most_data = least_leg_data;
    for (uint64_t offset = start;;) {
        const Instant began = runtime.now();
        const Leg leg = TRY(plan_leg(source, offset, size, most_data));
        Move move = move_in_place(offset, leg.length, watch);
        move.is_blank = true;
        TRY(move_data(runtime, source, target, move));
        TRY(target.flush());
        copied += leg.data;
        offset += leg.length;
        if (offset >= size) return copied;
        TRY(watch.checkpoint(offset));
        const Duration took = std::max(runtime.now() - began, checkpoint_period / most_leg_growth);
        most_data = std::max(least_leg_data, most_data / MiB * checkpoint_period / took * MiB);
    }
}

Result<> compare_files(Runtime& runtime, ByteStore& source, ByteStore& target,
                       const TransferWatch& watch) {
    const uint64_t size = TRY(source.size());
    if (const uint64_t other = TRY(target.size()); other != size) {
        return fail(Code::corrupt, "it has {} bytes, and its source has {}", other, size);
    }
    Comparison comparison(runtime, &target);
    Move move = move_in_place(0, size, watch);
    move.skips_zeros = false;
    return move_data(runtime, source, comparison, move);
}

}  // namespace vmfs::tool
