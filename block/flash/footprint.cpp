// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/footprint.h"

#include "flash/safety.h"

namespace vmfs::flash {

Footprint::Footprint(Context& context, Label its_label, std::shared_ptr<ByteStore> its_file)
    : label(std::move(its_label)),
      file(std::move(its_file)),
      index(context.settings.segments_in(context.settings.size) * label.segment_slots),
      context_(context),
      segments_(context.settings.segments_in(context.settings.size)) {}

void Footprint::set_capacity(uint32_t segments) {
    if (segments < capacity_) stop_filling();
    capacity_ = segments;
    for (Segment segment = 0; segment < segments; segment++) {
        if (segments_[segment].use != Use::absent) continue;
        segments_[segment].use = Use::free;
        free_.push_back(segment);
    }
    context_.changed.notify_all();
}

uint32_t Footprint::vacate() {
    uint32_t needed = capacity_;
    for (Segment segment = capacity_; segment < segments_.size(); segment++) {
        SegmentState& state = segments_[segment];
        if (state.use == Use::clean || state.use == Use::free) {
            evict(segment);
            state.use = Use::absent;
        }
        if (state.use != Use::absent || state.pins > 0) needed = segment + 1;
    }
    for (auto* queue : {&free_, &clean_})
        std::erase_if(*queue, [&](Segment segment) { return segment >= capacity_; });
    start_sweep();
    return needed;
}

std::optional<Footprint::Segment> Footprint::take_from(std::deque<Segment>& queue) {
    const auto found = std::ranges::find_if(queue, [&](Segment one) { return may_take(one); });
    if (found == queue.end()) return std::nullopt;
    const Segment segment = *found;
    queue.erase(found);
    return segment;
}

void Footprint::evict(Segment segment) {
    const Slot first = segment * label.segment_slots;
    for (Slot slot = first; slot < first + label.segment_slots; slot++) {
        if (const auto block = index.block_in(slot)) index.erase(*block);
    }
}

std::optional<Footprint::Segment> Footprint::take_for_log() {
    auto segment = take_from(free_);
    if (!segment && (segment = take_from(clean_))) {
        RARE("the log evicts a segment itself");
        evict(*segment);
    }
    if (segment) {
        segments_[*segment].use = Use::log;
        rescue_credit_ += label.segment_slots;
    }
    start_sweep();
    return segment;
}

void Footprint::release(Segment segment) {
    segments_[segment].use = Use::clean;
    clean_.push_back(segment);
    start_sweep();
}

void Footprint::pin(Slot slot) {
    segments_[segment_of(slot)].pins++;
    pins_++;
}

void Footprint::unpin(Slot slot) {
    pins_--;
    if (--segments_[segment_of(slot)].pins == 0 && (frozen || context_.has_waiters()))
        context_.changed.notify_all();
}

Result<> Footprint::read(Lock& lock, Slot first, Bytes blocks) {
    const auto checksums = index.checksums(first, blocks.size() / block_size);
    bool sound = false;
    Result<> outcome = unlocked(lock, [&] {
        auto done = file->read(position_of(first), blocks);
        sound = done && verify_blocks(blocks, checksums);
        return done;
    });
    if (!outcome) fail_with(outcome.error());
    if (!outcome || sound) return outcome;
    context_.counters.checksum_errors++;
    const uint32_t had = capacity_;
    const uint64_t size = unlocked(lock, [&] { return file->size(); }).value_or(0);
    if (size < context_.settings.size_of(std::min(had, capacity_)))
        fail_with({Code::io, fmt::format("{} has been cut short", log_name(label.copy))});
    return fail(Code::corrupt, "{}/{} returned data with a bad checksum", context_.folder.path(),
                log_name(label.copy));
}

void Footprint::stop_filling() {
    if (fill_end_ != 0) release(segment_of(std::exchange(fill_end_, 0) - 1));
    fill_next_ = 0;
}

void Footprint::store(Lock& lock, ConstBytes blocks,
                      const std::function<void(size_t, Slot)>& place) {
    rescue_credit_ += 3 * blocks.size() / block_size;
    put(lock, blocks, 1, place);
}

// It leaves `spare` segments free, so that the sweeper has somewhere to move blocks to.
void Footprint::put(Lock& lock, ConstBytes blocks, size_t spare,
                    const std::function<void(size_t, Slot)>& place) {
    for (size_t done = 0; done < blocks.size() / block_size && !failure && !frozen;) {
        if (fill_next_ == fill_end_) {
            stop_filling();
            const auto segment = free_.size() > spare ? take_from(free_) : std::nullopt;
            start_sweep();
            if (!segment) return;
            segments_[*segment].use = Use::filling;
            fill_next_ = *segment * label.segment_slots;
            fill_end_ = fill_next_ + label.segment_slots;
        }
        const size_t count =
            std::min<size_t>(blocks.size() / block_size - done, fill_end_ - fill_next_);
        const Slot first = std::exchange(fill_next_, fill_next_ + count);
        const ConstBytes part = blocks.subspan(done * block_size, count * block_size);
        pin(first);
        const auto written = unlocked(lock, [&] {
            const auto checksums = index.checksums(first, count);
            for (size_t at = 0; at < count; at++)
                checksums[at] = crc32c(part.subspan(at * block_size, block_size));
            return file->write(position_of(first), part, Durability::cached);
        });
        if (!written) fail_with(written.error());
        // A shrinking share may have taken the segment away meanwhile.
        const Use use = segments_[segment_of(first)].use;
        for (size_t at = 0; written && (use == Use::filling || use == Use::clean) && at < count;
             at++) {
            place(done + at, first + at);
        }
        unpin(first);
        done += count;
    }
}

bool Footprint::needs_sweep() const {
    return !failure && !frozen && free_.size() < 2 + capacity_ / 32 &&
           std::ranges::any_of(clean_, [&](Segment one) { return may_take(one); });
}

void Footprint::start_sweep() {
    if (sweeping_ || !needs_sweep()) return;
    sweeping_ = true;
    context_.spawn([this, self = shared_from_this()](Lock& lock) {
        while (needs_sweep()) {
            const auto segment = take_from(clean_);
            INVARIANT(segment);
            segments_[*segment].use = Use::sweeping;
            rescue(lock, *segment);
            evict(*segment);
            segments_[*segment].use = Use::free;
            free_.push_back(*segment);
            context_.changed.notify_all();
        }
        sweeping_ = false;
        context_.changed.notify_all();
    });
}

void Footprint::rescue(Lock& lock, Segment segment) {
    rescue_credit_ = std::min<uint64_t>(rescue_credit_, uint64_t{capacity_} * label.segment_slots);
    const Slot first = segment * label.segment_slots;
    std::vector<Slot> used;
    for (Slot slot = first; slot < first + label.segment_slots && rescue_credit_ > 0; slot++) {
        if (!index.block_in(slot) || index.uses(slot) == 0) continue;
        used.push_back(slot);
        rescue_credit_--;
    }
    if (used.empty()) return;
    RARE("blocks in use are moved");
    const Slot from = used.front();
    const BufferPool::Loan buffer(context_.buffers, (used.back() + 1 - from) * block_size);
    const auto outcome = unlocked(lock, [&]() -> Result<> {
        TRY(file->read(position_of(from), buffer.bytes()));
        size_t kept = 0;
        for (const Slot slot : used) {
            const Bytes block = buffer.blocks(slot - from, 1);
            if (!verify_blocks(block, index.checksums(slot, 1))) continue;
            std::memmove(buffer.blocks(kept, 1).data(), block.data(), block_size);
            used[kept++] = slot;
        }
        used.resize(kept);
        return {};
    });
    if (!outcome) return fail_with(outcome.error());
    put(lock, buffer.blocks(0, used.size()), 0, [&](size_t at, Slot slot) {
        const auto block = index.block_in(used[at]);
        if (!block) return;
        const unsigned uses = index.uses(used[at]);
        index.erase(*block);
        index.insert(*block, slot, uses - 1);
    });
}

void Footprint::fail_with(const Error& error) {
    if (!failure) failure = error;
    context_.alert();
    context_.changed.notify_all();
}

uint64_t Footprint::memory() const {
    return index.memory() + segments_.size() * (sizeof(SegmentState) + sizeof(Segment));
}

}  // namespace vmfs::flash
