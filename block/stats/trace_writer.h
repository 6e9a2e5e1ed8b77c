// SPDX-License-Identifier: GPL-2.0-or-later
// Takes records from the guest's path without ever waiting, and writes them from
// a task of its own. What does not fit, or cannot be written, is counted.
#pragma once

#include "base/store.h"
#include "base/sync.h"
#include "stats/trace_format.h"

namespace vmfs::stats {

struct TraceTarget {
    static constexpr uint64_t default_buffer = 8 * MiB;

    std::unique_ptr<ByteStore> store;  // empty
    std::string name;
    uint64_t buffer_size = default_buffer;
};

Result<> check_trace_buffer(uint64_t size);

class TraceWriter {
public:
    TraceWriter(Runtime& runtime, TraceTarget target, TraceHeader header);

    // The writing task. It ends once the records before stop() are dealt with.
    void run();

    // These three take times since the trace began, which must not go back.
    // Returns the tag for complete(), or 0 if the command is dropped. Room for the
    // completion is set aside, so a full buffer drops only whole commands.
    uint32_t arrive(const Arrival& arrival, Duration time);
    void complete(uint32_t tag, Duration time, int error);
    void stop(Duration time);

    // Returns false if `until` came first.
    bool wait_until_finished(Instant until);
    TraceStatus status();

private:
    void push(const TraceRecord& record);
    void write_batch(std::span<const TraceRecord> records);
    Result<> append(std::span<const TraceRecord> records);
    void note_failure(const Error& error, uint64_t commands);

    Runtime& runtime_;
    const TraceHeader header_;
    const size_t capacity_;  // records in each of the two halves of the buffer

    // Only the writing task touches these.
    std::unique_ptr<ByteStore> store_;
    uint64_t file_size_ = 0;

    std::mutex mutex_;  // guards the rest
    Condition changed_;
    std::vector<TraceRecord> filling_;
    size_t promised_ = 0;  // completions that are still to come
    uint32_t last_tag_ = 0;
    Duration latest_{};
    TraceStatus status_;
};

}  // namespace vmfs::stats
