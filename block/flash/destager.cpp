// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/destager.h"

#include "flash/safety.h"

namespace vmfs::flash {
namespace {

enum Progress : uint8_t { not_written, written, written_durably };

constexpr uint64_t most_piece_bytes = 512 * KiB;
// What one place in the batch may carry on average.
constexpr uint64_t batch_bytes_each = 128 * KiB;
// A request costs about as much as moving this many bytes.
constexpr uint64_t request_work = 64 * KiB;

uint64_t payload_of(const Change& change) {
    return change.kind == Kind::data ? change.length : 0;
}

bool overlap(const Change& a, const Change& b) {
    return a.offset < b.end() && b.offset < a.end();
}

}  // namespace

Destager::Piece::Piece(Runtime& runtime, Serial serial, const Change& change)
    : range(change), serials{serial}, after_durable(serial - change.lag), turn(runtime) {}

Destager::Destager(Context& context, Source& source, Serial destaged)
    : context_(context),
      source_(source),
      wake_(context.runtime),
      durable_(destaged),
      written_(destaged),
      taken_(destaged),
      flushed_at_(context.runtime.now()) {}

void Destager::push(const Change& change) {
    if (written_ == last()) measured_at_ = context_.runtime.now();
    backlog_.push_back(change);
    dirty_bytes_ += payload_of(change);
    if (window_.size() <= batch_now() * 3 / 4) wake_.notify_one();
}

void Destager::give_way() {
    gives_way_until_ = context_.runtime.now() + 1ms;
}

size_t Destager::batch_now() const {
    const size_t batch = context_.settings.destage_batch;
    return !hurried_ && context_.runtime.now() < gives_way_until_ ? divide_up(batch, 8) : batch;
}

void Destager::hurry(bool hurried) {
    hurried_ = hurried;
    wake_.notify_one();
}

void Destager::stop() {
    stopping_ = true;
    for (Piece& piece : window_) piece.turn.notify_one();
    wake_.notify_one();
}

void Destager::run(Lock& lock) {
    while (!stopping_ || !window_.empty() || flushing_) {
        const bool working = !stopping_ && !failed_;
        if (working) gather();
        if (working && flush_due() <= context_.runtime.now()) {
            flushing_ = true;
            context_.spawn([this](Lock& its_lock) { flush(its_lock); });
        }
        if (!failed_ || !window_.empty() || flushing_) {
            wake_.wait(lock, working ? flush_due() : forever);
            continue;
        }
        // After a failure, nothing that the disk has not flushed is sure to be there.
        RARE("the destager starts again");
        wake_.wait_for(
            lock, [&] { return stopping_; }, context_.runtime.now() + 5 * context_.settings.tick);
        for (; taken_ > durable_; taken_--) change_at(taken_).progress = not_written;
        written_ = durable_;
        measured_at_ = context_.runtime.now();
        failed_ = false;
    }
}

// It waits for a quarter of the batch to be free, so that there are neighbours to merge.
void Destager::gather() {
    const size_t batch = batch_now();
    if (window_.size() > batch * 3 / 4) return;
    auto fresh = window_.end();
    for (; taken_ < last() && window_bytes_ < batch * batch_bytes_each; taken_++) {
        const Serial serial = taken_ + 1;
        const Change& change = change_at(serial);
        if (is_far_from_its_turn(serial, change)) break;
        Serial after = 0;
        for (const Piece& piece : window_) {
            if (overlap(piece.range, change)) after = std::max(after, piece.serials.back());
        }
        if (breached(Breach::destage_overlaps_together)) after = 0;
        if (after != 0 || !merge(fresh, serial, change)) {
            if (window_.size() == batch) break;
            Piece& piece = window_.emplace_back(context_.runtime, serial, change);
            piece.after_written = after;
            if (fresh == window_.end()) --fresh;
            // It cannot start before the lock is dropped, and so can still grow.
            context_.spawn([this, at = std::prev(window_.end())](Lock& lock) {
                carry(lock, *at);
                window_bytes_ -= payload_of(at->range);
                window_.erase(at);
                wake_.notify_one();
            });
        }
        window_bytes_ += payload_of(change);
    }
}

// It must follow a piece that must itself wait for a flush, so reading it now would gain nothing.
bool Destager::is_far_from_its_turn(Serial serial, const Change& change) const {
    return std::ranges::any_of(window_, [&](const Piece& piece) {
        return piece.after_durable > durable_ && piece.serials.front() <= serial - change.lag;
    });
}

bool Destager::merge(std::list<Piece>::iterator fresh, Serial serial, const Change& change) {
    const uint64_t most = change.kind == Kind::data ? most_piece_bytes : most_change_length;
    for (; fresh != window_.end(); ++fresh) {
        Piece& piece = *fresh;
        Change& range = piece.range;
        if ((range.end() != change.offset && change.end() != range.offset) ||
            range.kind != change.kind || range.length + change.length > most ||
            serial - change.lag >= piece.serials.front()) {
            continue;
        }
        RARE("neighbours are merged");
        range.offset = std::min(range.offset, change.offset);
        range.length += change.length;
        range.forced = range.forced || change.forced;
        piece.serials.push_back(serial);
        piece.after_durable = std::max(piece.after_durable, serial - change.lag);
        return true;
    }
    return false;
}

bool Destager::may_start(const Piece& piece) const {
    return written_ >= piece.after_written &&
           (durable_ >= piece.after_durable || breached(Breach::reorder_across_flush));
}

void Destager::carry(Lock& lock, Piece& piece) {
    const BufferPool::Loan buffer(context_.buffers, payload_of(piece.range));
    if (const auto loaded = load(lock, piece, buffer.bytes()); !loaded)
        return fail_with(unreadable, loaded.error());
    piece.waiting = true;
    if (!may_start(piece)) wake_.notify_one();
    piece.turn.wait_for(lock, [&] { return failed_ || stopping_ || may_start(piece); });
    piece.waiting = false;
    if (failed_ || stopping_) return;
    if (const auto sent = send(lock, piece, buffer.bytes()); !sent)
        return fail_with(unwritable, sent.error());

    const bool durably = piece.range.forced && piece.range.kind == Kind::data;
    for (const Serial serial : piece.serials)
        change_at(serial).progress = durably ? written_durably : written;
    context_.counters.destaged_writes++;
    context_.counters.destaged_bytes += payload_of(piece.range);
    measure(piece.serials.size() * request_work + payload_of(piece.range));
    if (!unreadable && !unwritable) context_.progress++;
    advance(0);
}

Result<> Destager::load(Lock& lock, const Piece& piece, Bytes data) {
    if (piece.range.kind != Kind::data) return {};
    for (size_t at = 0; at < piece.serials.size();) {
        Change run = change_at(piece.serials[at]);
        // Writes that follow each other in a frame and on the disk take one read.
        for (at++; at < piece.serials.size() && run.end() % block_size == 0; at++) {
            const Change& next = change_at(piece.serials[at]);
            if (next.offset != run.end() || next.slot != run.slot + run.slots()) break;
            run.length += next.length;
        }
        const Bytes into = data.subspan(run.offset - piece.range.offset, run.length);
        if ((run.offset | run.length | piece.range.offset) % block_size == 0) {
            TRY(source_.read_slots(lock, run.slot, into));
            continue;
        }
        const BufferPool::Loan blocks(context_.buffers, run.slots() * block_size);
        TRY(source_.read_slots(lock, run.slot, blocks.bytes()));
        std::memcpy(into.data(), blocks.bytes().data() + run.offset % block_size, run.length);
    }
    return {};
}

Result<> Destager::send(Lock& lock, const Piece& piece, Bytes data) {
    const Change& range = piece.range;
    Duration took{};
    TRY(context_.on_disk(lock, [&] {
        ByteStore& disk = context_.home.disk();
        if (range.kind == Kind::discard) return disk.discard(range.offset, range.length);
        if (range.kind != Kind::data) {
            return disk.write_zeros(range.offset, range.length,
                                    range.kind == Kind::zeros ? Space::keep : Space::release);
        }
        const Instant start = context_.runtime.now();
        const Finally stop_clock([&] { took = context_.runtime.now() - start; });
        return disk.write(range.offset, data,
                          range.forced ? Durability::forced : Durability::cached);
    }));
    // One outage must not slow the guest long after it.
    if (took > 0s) latency_ += (std::min(took, 8 * latency_) - latency_) / 16;
    return {};
}

Instant Destager::flush_due() const {
    if (flushing_ || written_ == durable_) return forever;
    const bool holds_up = std::ranges::any_of(window_, [&](const Piece& piece) {
        return piece.waiting && piece.after_durable > durable_ && piece.after_durable <= written_;
    });
    const bool is_idle = window_.empty() && (hurried_ || context_.has_waiters());
    return holds_up || is_idle ? Instant() : flushed_at_ + context_.settings.tick / 2;
}

void Destager::flush(Lock& lock) {
    const Serial target = written_;
    const auto flushed = breached(Breach::checkpoint_before_flush)
                             ? Result<>()
                             : context_.on_disk(lock, [&] { return context_.home.disk().flush(); });
    flushing_ = false;
    flushed_at_ = context_.runtime.now();
    if (!flushed) return fail_with(unwritable, flushed.error());
    // A failed write may mean that the disk has lost its cache, and this flush proves nothing.
    if (!failed_ || !unwritable) advance(target);
    wake_.notify_one();
}

void Destager::advance(Serial flushed) {
    while (written_ < taken_ && change_at(written_ + 1).progress != not_written) written_++;
    const Serial before = durable_;
    while (durable_ < written_ &&
           (durable_ < flushed || backlog_.front().progress == written_durably)) {
        dirty_bytes_ -= payload_of(backlog_.front());
        source_.retire(++durable_, backlog_.front());
        backlog_.pop_front();
    }
    for (Piece& piece : window_) {
        if (piece.waiting && may_start(piece)) piece.turn.notify_one();
    }
    if (durable_ == before) return;
    context_.progress++;
    if (!failed_) {
        unreadable = unwritable = context_.obstacle = std::nullopt;
    }
    source_.on_retired();
}

void Destager::fail_with(std::optional<Error>& trouble, const Error& error) {
    trouble = context_.obstacle = error;
    failed_ = true;
    for (Piece& piece : window_) piece.turn.notify_one();
    wake_.notify_one();
    context_.alert();
    context_.changed.notify_all();
}

// The sums fade over about a second of the time that there was something to write.
void Destager::measure(uint64_t work) {
    const Instant now = context_.runtime.now();
    const Duration gap = std::min(now - std::exchange(measured_at_, now), 8 * latency_);
    const auto memory = static_cast<double>((10 * context_.settings.tick).count());
    const double kept = memory / (memory + static_cast<double>(gap.count()));
    recent_time_ = recent_time_ * kept + static_cast<double>(gap.count());
    recent_work_ = recent_work_ * kept + static_cast<double>(work);
}

Duration Destager::time_to_destage() const {
    // Until a batch has been measured, assume that it runs side by side.
    const double prior_work = static_cast<double>(context_.settings.destage_batch) * request_work;
    const auto work = static_cast<double>(backlog_.size() * request_work + dirty_bytes_);
    return Duration(
        static_cast<int64_t>(work * (recent_time_ + static_cast<double>(latency_.count())) /
                             (recent_work_ + prior_work)));
}

}  // namespace vmfs::flash
