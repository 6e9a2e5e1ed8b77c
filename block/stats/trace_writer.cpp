// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/trace_writer.h"

namespace vmfs::stats {
namespace {

constexpr Duration trace_write_period = 200ms;
constexpr size_t records_per_write = 4096;

uint16_t saturated(uint32_t value) {
    return static_cast<uint16_t>(std::min<uint32_t>(value, UINT16_MAX));
}

// Touches its pages now, so that the guest's path takes no page faults.
std::vector<TraceRecord> room_for(size_t records) {
    std::vector<TraceRecord> room(records);
    room.clear();
    return room;
}

}  // namespace

Result<> check_trace_buffer(uint64_t size) {
    if (size >= 4 * KiB && size <= GiB) return {};
    return fail(Code::invalid, "buffer-size must be from 4 KiB to 1 GiB, not {}", size);
}

TraceWriter::TraceWriter(Runtime& runtime, TraceTarget target, TraceHeader header)
    : runtime_(runtime),
      header_(std::move(header)),
      capacity_(target.buffer_size / 2 / sizeof(TraceRecord)),
      store_(std::move(target.store)),
      changed_(runtime),
      filling_(room_for(capacity_)),
      status_{.file = std::move(target.name)} {}

void TraceWriter::push(const TraceRecord& record) {
    filling_.push_back(record);
    latest_ = record.time;
    if (filling_.size() == capacity_ / 4) changed_.notify_all();
}

uint32_t TraceWriter::arrive(const Arrival& arrival, Duration time) {
    const std::lock_guard lock(mutex_);
    if (filling_.size() + promised_ + 2 > capacity_) {
        status_.dropped++;
        return 0;
    }
    promised_++;
    last_tag_ = last_tag_ == UINT32_MAX ? 1 : last_tag_ + 1;
    push({.type = TraceRecord::Type::arrival,
          .kind = arrival.command.kind,
          .outstanding = saturated(arrival.outstanding),
          .outstanding_alike = saturated(arrival.outstanding_alike),
          .tag = last_tag_,
          .time = time,
          .offset = arrival.command.offset,
          .length = arrival.command.length});
    return last_tag_;
}

void TraceWriter::complete(uint32_t tag, Duration time, int error) {
    const std::lock_guard lock(mutex_);
    promised_--;
    push({.type = TraceRecord::Type::completion,
          .error = saturated(error),
          .tag = tag,
          .time = time});
}

void TraceWriter::stop(Duration time) {
    const std::lock_guard lock(mutex_);
    latest_ = time;
    status_.state = TraceState::finishing;
    changed_.notify_all();
}

bool TraceWriter::wait_until_finished(Instant until) {
    std::unique_lock lock(mutex_);
    return changed_.wait_for(
        lock, [&] { return status_.state == TraceState::finished; }, until);
}

TraceStatus TraceWriter::status() {
    const std::lock_guard lock(mutex_);
    return status_;
}

Result<> TraceWriter::append(std::span<const TraceRecord> records) {
    const size_t head = file_size_ == 0 ? trace_header_size : 0;
    const Buffer buffer = Buffer::uninitialized(head + records.size() * trace_record_size);
    if (head != 0) encode(header_, buffer.bytes(0, head));
    for (size_t index = 0; index < records.size(); index++) {
        encode(records[index], buffer.bytes(head + index * trace_record_size, trace_record_size));
    }
    Result<> written = store_->write(file_size_, buffer, Durability::cached);
    if (written) {
        file_size_ += buffer.size();
    } else {
        // Some may have landed. If this fails too, the next write covers them.
        (void)store_->resize(file_size_);
    }
    return written;
}

void TraceWriter::note_failure(const Error& error, uint64_t commands) {
    const std::lock_guard lock(mutex_);
    status_.dropped += commands;
    status_.error = error.message;
}

void TraceWriter::write_batch(std::span<const TraceRecord> records) {
    for (size_t done = 0; done < records.size(); done += records_per_write) {
        const auto part = records.subspan(done, std::min(records_per_write, records.size() - done));
        const auto commands = static_cast<uint64_t>(
            std::ranges::count(part, TraceRecord::Type::completion, &TraceRecord::type));
        if (const Result<> written = append(part); !written) {
            note_failure(written.error(), commands);
            continue;
        }
        const std::lock_guard lock(mutex_);
        status_.recorded += commands;
    }
}

void TraceWriter::run() {
    if (const Result<> begun = append({}); !begun) note_failure(begun.error(), 0);
    std::vector<TraceRecord> batch = room_for(capacity_);
    uint64_t dropped_in_file = 0;
    for (bool last = false; !last;) {
        std::unique_lock lock(mutex_);
        const auto stopped = [&] { return status_.state != TraceState::running; };
        changed_.wait_for(
            lock, [&] { return stopped() || filling_.size() >= capacity_ / 4; },
            runtime_.now() + trace_write_period);
        last = stopped();
        const Duration time = latest_;
        batch.swap(filling_);
        lock.unlock();

        write_batch(batch);
        batch.clear();
        const TraceRecord mark{.type = last ? TraceRecord::Type::end : TraceRecord::Type::gap,
                               .time = time,
                               .length = status().dropped};
        if (!last && mark.length == dropped_in_file) continue;
        const Result<> marked = append({&mark, 1});
        if (marked) dropped_in_file = mark.length;
        if (!marked) note_failure(marked.error(), 0);
    }
    if (const Result<> flushed = store_->flush(); !flushed) note_failure(flushed.error(), 0);
    store_.reset();

    const std::lock_guard lock(mutex_);
    filling_ = std::vector<TraceRecord>();
    status_.state = TraceState::finished;
    changed_.notify_all();
}

}  // namespace vmfs::stats
