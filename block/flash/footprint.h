// SPDX-License-Identifier: GPL-2.0-or-later
// One disk's share of the flash: its log file, the index, and the use of each segment.
//
// Segments are evicted oldest first. Blocks that have been read since they were stored are
// moved to the newest segment beforehand, so eviction works like CLOCK with a two-bit count.
#pragma once

#include <deque>

#include "flash/block_index.h"
#include "flash/context.h"

namespace vmfs::flash {

class Footprint : public std::enable_shared_from_this<Footprint> {
public:
    using Segment = uint32_t;

    // It has no room until set_capacity().
    Footprint(Context& context, Label its_label, std::shared_ptr<ByteStore> its_file);

    [[nodiscard]] Segment segment_of(Slot slot) const { return slot / label.segment_slots; }
    [[nodiscard]] uint32_t capacity() const { return capacity_; }
    // The file must be that long already.
    void set_capacity(uint32_t segments);
    // Evicts what it can beyond the capacity, and returns how many segments the file needs.
    uint32_t vacate();

    // A segment for frames. Nothing in it is evicted until it is released.
    std::optional<Segment> take_for_log();
    void release(Segment segment);
    [[nodiscard]] bool is_logging(Slot slot) const {
        return segments_[segment_of(slot)].use == Use::log;
    }

    // A pinned slot's segment is not used again.
    void pin(Slot slot);
    void unpin(Slot slot);
    [[nodiscard]] bool is_idle() const { return pins_ == 0 && !sweeping_; }

    // The slots must be pinned, or logging. Fails with Code::corrupt on a bad checksum.
    Result<> read(Lock& lock, Slot first, Bytes blocks);
    // Stores clean blocks as far as there is room, and tells `place` the slot of each.
    void store(Lock& lock, ConstBytes blocks, const std::function<void(size_t, Slot)>& place);

    // The first reason stands. Nothing is stored from then on.
    void fail_with(const Error& error);
    [[nodiscard]] uint64_t memory() const;

    Label label;
    const std::shared_ptr<ByteStore> file;
    BlockIndex index;
    std::optional<Error> failure;
    bool frozen = false;  // nothing is stored or moved any more

private:
    enum class Use : uint8_t { absent, free, clean, filling, sweeping, log };
    struct SegmentState {
        Use use = Use::absent;
        uint32_t pins = 0;
    };

    [[nodiscard]] bool may_take(Segment segment) const {
        return segment < capacity_ && segments_[segment].pins == 0;
    }
    std::optional<Segment> take_from(std::deque<Segment>& queue);
    void evict(Segment segment);
    void stop_filling();
    void put(Lock& lock, ConstBytes blocks, size_t spare,
             const std::function<void(size_t, Slot)>& place);
    [[nodiscard]] bool needs_sweep() const;
    void start_sweep();
    void rescue(Lock& lock, Segment segment);

    Context& context_;
    std::vector<SegmentState> segments_;
    std::deque<Segment> free_;
    std::deque<Segment> clean_;  // oldest first
    uint32_t capacity_ = 0;
    uint64_t pins_ = 0;
    Slot fill_next_ = 0;
    Slot fill_end_ = 0;  // 0 if no segment is being filled
    bool sweeping_ = false;
    uint64_t rescue_credit_ = 0;  // in slots; it bounds the wear that moving blocks causes
};

}  // namespace vmfs::flash
