// SPDX-License-Identifier: GPL-2.0-or-later
// The way into the logs. journal_upkeep.cpp has the way out.
#include "flash/journal.h"

#include "flash/safety.h"

namespace vmfs::flash {
namespace {

constexpr size_t most_frames = 8;
constexpr unsigned most_writers = 4;

}  // namespace

Journal::Journal(Context& context, std::shared_ptr<Footprint> footprint, Generation generation,
                 std::vector<Replica> replicas)
    : destager(context, *this, 0),
      context_(context),
      footprint_(std::move(footprint)),
      generation_(generation),
      replicas_(std::move(replicas)),
      redialling_(context.runtime),
      mark_{.token = generation.token, .follows_vault = true},
      synced_(context.runtime),
      checkpoint_(context.runtime) {}

Slot Journal::replica_slot(const LiveSegment& live, Slot slot) const {
    const uint32_t slots = context_.settings.segment_slots;
    return live.number % context_.settings.dirty_segments() * slots + slot % slots;
}

// The last frame, if it can still grow.
Journal::Frame* Journal::open_frame() {
    if (frames_.empty()) return nullptr;
    Frame& frame = frames_.back();
    const bool has_room =
        frame.head.checksums.size() < frame.room && frame.head.changes.size() < most_frame_changes;
    return !frame.taken && has_room ? &frame : nullptr;
}

bool Journal::make_room() {
    if (breakage_ || footprint_->failure) return false;
    if (pressure_of(load(), context_.settings) >= 1) return false;
    if (open_frame() != nullptr) return true;
    if (frames_.size() >= most_frames) return false;
    if (end_slot_ - next_slot_ >= 2) return true;
    const auto segment = live_.size() < most_segments() ? footprint_->take_for_log() : std::nullopt;
    if (!segment) {
        RARE("the log is full");
        if (needs_checkpoint()) context_.alert();
        checkpoint_.notify_one();
        return false;
    }
    live_.push_back({*segment, segments_begun_++, destager.last()});
    next_slot_ = *segment * context_.settings.segment_slots;
    end_slot_ = next_slot_ + context_.settings.segment_slots;
    return true;
}

uint64_t Journal::append(Kind kind, uint64_t offset, uint64_t length, IoVector data, bool forced,
                         Serial after) {
    const Serial serial = destager.last() + 1;
    Frame* frame = open_frame();
    if (frame == nullptr) {
        const uint32_t slots = std::min(end_slot_ - next_slot_, most_frame_slots);
        frame = &frames_.emplace_back(Frame{{context_.buffers, slots * block_size},
                                            next_slot_,
                                            replica_slot(live_.back(), next_slot_),
                                            slots - 1,
                                            {serial}});
        next_slot_++;
    }
    const size_t used = frame->head.checksums.size();
    const size_t skip = offset % block_size;
    uint64_t most = most_change_length - skip;
    if (kind == Kind::data) {
        const uint64_t allowed = context_.settings.max_dirty - destager.dirty_bytes();
        most = std::min((frame->room - used) * block_size - skip, round_up(allowed, 512));
    }
    const Change change{
        offset,     static_cast<uint32_t>(std::min(length, most)),
        next_slot_, static_cast<uint32_t>(std::min<Serial>(serial - after, UINT32_MAX)),
        kind,       forced};
    if (kind == Kind::data) {
        const Bytes blocks = frame->buffer.blocks(1 + used, change.slots());
        std::ranges::fill(blocks.first(skip), 0);
        data.slice(0, change.length).copy_to(blocks.subspan(skip, change.length));
        std::ranges::fill(blocks.subspan(skip + change.length), 0);
        for (size_t at = 0; at < change.slots(); at++) {
            const uint32_t checksum = crc32c(blocks.subspan(at * block_size, block_size));
            frame->head.checksums.push_back(checksum);
            footprint_->index.checksums(next_slot_++, 1)[0] = checksum;
        }
    }
    frame->head.changes.push_back(change);
    live_.back().last = serial;
    index_change(serial, change);
    if (pressure_of(load(), context_.settings) < 0.25) destager.give_way();
    destager.push(change);
    context_.counters.logged_writes++;
    // Otherwise make_durable() comes next.
    if (!forced || change.length < length) start_writer();
    return change.length;
}

void Journal::index_change(Serial serial, const Change& change) {
    BlockIndex& index = footprint_->index;
    if (change.kind != Kind::data) {
        index.erase(divide_up(change.offset, block_size), change.end() / block_size);
        patches.add({change.offset, change.end(), serial, 0, change.kind});
        return;
    }
    patches.erase(change.offset, change.end());
    for (uint32_t at = 0; at < change.slots(); at++) {
        const uint64_t block = change.offset / block_size + at;
        const uint64_t from = std::max(change.offset, block * block_size);
        const uint64_t to = std::min(change.end(), (block + 1) * block_size);
        if (to - from == block_size) {
            index.insert(block, change.slot + at);
        } else {
            patches.add({from, to, serial, change.slot + at});
        }
    }
}

// The writer runs when the loop has nothing else to do, so it finds all of a batch of requests.
// More than one is worth having only for a frame that is full, or that somebody waits for.
void Journal::start_writer() {
    if (frames_.empty() || frames_.back().taken || writer_is_coming_ || writers_ >= most_writers)
        return;
    const bool is_pressing = wanted_ >= frames_.back().head.first || open_frame() == nullptr;
    if (writers_ > 0 && !is_pressing) return;
    writers_++;
    writer_is_coming_ = true;
    context_.spawn_here([this, self = shared_from_this()](Lock& lock) {
        writer_is_coming_ = false;
        while (write_frame(lock)) {
        }
        end_writer();
    });
}

void Journal::end_writer() {
    if (--writers_ == 0 && stopping_) context_.changed.notify_all();
}

// Returns false if there was none.
bool Journal::write_frame(Lock& lock) {
    const auto next = std::ranges::find(frames_, false, &Frame::taken);
    if (next == frames_.end()) return false;
    Frame& frame = *next;
    frame.taken = true;
    frame.forced = wanted_ >= frame.head.first;
    comes_singly_ = frame.head.changes.size() == 1;
    frame.head.encode(generation_.token, frame.buffer.blocks(0, 1));
    frame.written = to_all(lock, frame.forced ? Verb::write_durably : Verb::write,
                           position_of(frame.slot), position_of(frame.replica_slot),
                           frame.buffer.blocks(0, 1 + frame.head.checksums.size()));
    note_written();
    return true;
}

void Journal::note_written() {
    if (frames_.size() >= most_frames) context_.changed.notify_all();
    for (; !frames_.empty() && frames_.front().written; frames_.pop_front()) {
        written_ = frames_.front().head.last();
        if (!frames_.front().forced && !breached(Breach::promise_without_flush)) plain_ = written_;
        if (plain_ <= durable_) durable_ = written_;
    }
    synced_.notify_all();
}

Result<> Journal::to_peers(Message request, ConstBytes bytes) {
    std::array<PeerLink::Call, most_peers> calls;
    for (size_t at = 0; at < replicas_.size(); at++)
        replicas_[at].link->start(calls.at(at), request, bytes);
    Result<> outcome;
    for (size_t at = 0; at < replicas_.size(); at++) {
        if (auto answer = replicas_[at].link->finish(calls.at(at)); !answer)
            outcome = std::move(answer);
    }
    return outcome;
}

bool Journal::to_all(Lock& lock, Verb verb, uint64_t here, uint64_t there, ConstBytes bytes) {
    const bool has_peers = !replicas_.empty() && !(breached(Breach::promise_without_peers) &&
                                                   verb == Verb::write_durably);
    Result<> local;
    Result<> remote;
    unlocked(lock, [&] {
        // The flash gets its request first, and works while the peers' copies are being sent.
        TaskGroup sending(context_.runtime, 1);
        if (has_peers) (void)sending.start([&] { return to_peers({verb, there}, bytes); });
        ByteStore& file = *footprint_->file;
        local = verb == Verb::flush
                    ? file.flush()
                    : file.write(here, bytes,
                                 verb == Verb::write ? Durability::cached : Durability::forced);
        remote = sending.wait();
    });
    if (!local) footprint_->fail_with(local.error());
    if (!remote) break_with(remote.error().about("a peer failed"));
    return local && remote;
}

void Journal::break_with(const Error& error) {
    if (breakage_) return;
    breakage_ = error;
    destager.hurry();
    synced_.notify_all();
    context_.alert();
}

const Error* Journal::breakage() {
    if (footprint_->failure) break_with(footprint_->failure->about("the flash failed"));
    for (const Replica& replica : replicas_) {
        if (const auto health = replica.link->health(); !health)
            break_with(health.error().about("a peer failed"));
    }
    return breakage_ ? &*breakage_ : nullptr;
}

Result<Serial> Journal::make_durable(Lock& lock) {
    const Serial serial = destager.last();
    wanted_ = serial;
    const auto is_sound = [&] { return !breakage_ && !footprint_->failure && !stopping_; };
    // With no batch to wait for, a task of its own would only cost two turns of the loop.
    if (comes_singly_ && writers_ == 0 && is_sound()) {
        writers_++;
        write_frame(lock);
        end_writer();
    }
    start_writer();
    while (true) {
        synced_.wait_for(lock, [&] {
            return !is_sound() || durable_ >= serial || (written_ >= serial && !flushing_);
        });
        if (!is_sound()) return await_close(lock).map([] { return Serial{0}; });
        if (durable_ >= serial) return serial;
        const Serial target = written_;
        flushing_ = true;
        if (to_all(lock, Verb::flush, 0, 0, {})) durable_ = plain_ <= target ? written_ : target;
        flushing_ = false;
        synced_.notify_all();
    }
}

// Only a clean vault keeps a copy that has missed a change from being replayed.
Result<> Journal::await_close(Lock& lock) {
    RARE("a flush waits for the disk");
    TRY(context_.await(lock, context_.changed, "the flash cache to drain", [&] {
        return closed_ || destager.unreadable ||
               failed_with(context_.home.check_lease(), Code::stale);
    }));
    if (closed_) return {};
    return destager.unreadable ? Failure(*destager.unreadable) : context_.home.check_lease();
}

uint32_t Journal::most_segments() const {
    return std::min(context_.settings.dirty_segments(), footprint_->capacity() * 3 / 4);
}

// A patch takes as much memory as four changes.
Load Journal::load() const {
    return {destager.backlog().size() + 4 * patches.count(), destager.dirty_bytes(),
            destager.time_to_destage(), static_cast<uint32_t>(live_.size()),
            std::max(most_segments(), 1U)};
}

uint64_t Journal::memory() const {
    return destager.backlog().size() * sizeof(Change) + patches.memory();
}

}  // namespace vmfs::flash
