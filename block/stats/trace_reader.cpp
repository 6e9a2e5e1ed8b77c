// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/trace_reader.h"

#include <map>

#include "base/text.h"

namespace vmfs::stats {
namespace {

constexpr uint64_t records_per_read = 8192;

// Commands that await their completion, oldest first. A failed write can lose a
// completion, so the oldest are given up once there are too many.
template <typename Entry>
class OpenCommands {
public:
    static constexpr size_t most = size_t{1} << 18;

    Entry& add(uint32_t tag) {
        // Tags count up and wrap round, so each is taken as the nearest to the last.
        newest_ += static_cast<uint32_t>(tag - newest_);
        return entries_[newest_];
    }
    Entry* find(uint32_t tag) {
        const auto found = entries_.find(position_of(tag));
        return found == entries_.end() ? nullptr : &found->second;
    }
    void erase(uint32_t tag) { entries_.erase(position_of(tag)); }

    [[nodiscard]] size_t size() const { return entries_.size(); }
    Entry& oldest() { return entries_.begin()->second; }
    void erase_oldest() { entries_.erase(entries_.begin()); }

private:
    [[nodiscard]] uint64_t position_of(uint32_t tag) const {
        return newest_ - static_cast<uint32_t>(newest_ - tag);
    }

    uint64_t newest_ = 0;
    std::map<uint64_t, Entry> entries_;
};

// A crash can leave a file longer than what reached the disk.
Result<bool> only_zeros_from(ByteStore& store, uint64_t offset, uint64_t size) {
    const Buffer buffer(256 * KiB);
    for (; offset < size; offset += buffer.size()) {
        TRY(store.read(offset, buffer));
        if (!is_zero(buffer.bytes())) return false;
    }
    return true;
}

Result<TraceRecord> next_record(ConstBytes bytes, const TraceSummary& so_far) {
    const TraceRecord record = TRY(decode_trace_record(bytes));
    if (!so_far.cut_off) return fail(Code::corrupt, "it comes after the end record");
    if (record.time < so_far.length) return fail(Code::corrupt, "its time goes back");
    return record;
}

// Blocks of a file reach the disk whole, so zeros can also begin inside a record.
Result<bool> is_unwritten_tail(ByteStore& store, uint64_t record_at, uint64_t size) {
    const uint64_t boundary = round_up(record_at, logical_block);
    return only_zeros_from(store, boundary < record_at + trace_record_size ? boundary : record_at,
                           size);
}

}  // namespace

Result<TraceSummary> read_trace(ByteStore& store,
                                const std::function<void(const TraceHeader&)>& begin,
                                const std::function<void(const TraceRecord&)>& visit) {
    const uint64_t size = TRY(store.size());
    const Buffer buffer(records_per_read * trace_record_size);
    TRY(store.read(0, buffer.bytes(0, trace_header_size)));
    if (size < trace_header_size && text_of(buffer.bytes()).starts_with(trace_magic)) {
        return fail(Code::corrupt, "the trace is cut off inside its header, after {} bytes", size);
    }
    TraceSummary summary{.header = TRY(decode_trace_header(buffer.bytes(0, trace_header_size))),
                         .cut_off = true};
    begin(summary.header);

    for (uint64_t index = 0; index < (size - trace_header_size) / trace_record_size; index++) {
        const uint64_t at = trace_header_size + index * trace_record_size;
        const size_t in_buffer = index % records_per_read * trace_record_size;
        if (in_buffer == 0) TRY(store.read(at, buffer));
        const auto record = next_record(buffer.bytes(in_buffer, trace_record_size), summary);
        if (!record) {
            if (TRY(is_unwritten_tail(store, at, size))) break;
            return fail(Code::corrupt,
                        "the trace's record at byte {0} is damaged: {1}; a copy of the first {0} "
                        "bytes can be read",
                        at, record.error().message);
        }
        summary.length = record->time;
        if (record->type == TraceRecord::Type::gap || record->type == TraceRecord::Type::end) {
            summary.dropped = record->length;
            summary.cut_off = record->type != TraceRecord::Type::end;
            continue;
        }
        if (record->type == TraceRecord::Type::completion) summary.recorded++;
        visit(*record);
    }
    return summary;
}

Result<Snapshot> replay_trace(ByteStore& store) {
    using Open = OpenCommands<std::pair<Arrival, Placement>>;
    Open open;
    std::unique_ptr<Collector> collector;
    const auto begin = [&](const TraceHeader& header) {
        collector = std::make_unique<Collector>(header.settings);
    };
    const auto visit = [&](const TraceRecord& record) {
        if (record.type == TraceRecord::Type::arrival) {
            open.add(record.tag) = {record.arrival(), collector->arrive(record.arrival())};
            if (open.size() > Open::most) open.erase_oldest();
        } else if (const auto* entry = open.find(record.tag)) {
            collector->complete(entry->first, entry->second, Instant(record.time), record.error);
            open.erase(record.tag);
        }
    };
    const TraceSummary summary = TRY(read_trace(store, begin, visit));

    Snapshot snapshot{.identity = summary.header.identity};
    collector->describe(snapshot, Instant(summary.length));
    snapshot.trace = {.state = TraceState::finished,
                      .recorded = summary.recorded,
                      .dropped = summary.dropped,
                      .error = summary.cut_off ? "the trace is cut off or still running" : ""};
    return snapshot;
}

Result<TraceSummary> export_csv(ByteStore& store, const TextSink& sink) {
    struct Row {
        TraceRecord arrival;
        std::optional<TraceRecord> completion;
    };
    OpenCommands<Row> rows;
    const auto write_oldest = [&] {
        const auto& [arrival, completion] = rows.oldest();
        sink(fmt::format(
            "{},{},{},{},{},{}\n", arrival.time.count(), kind_names.at(index_of(arrival.kind)),
            arrival.offset, arrival.length, arrival.outstanding,
            completion
                ? fmt::format("{},{}", (completion->time - arrival.time).count(), completion->error)
                : ","));
        rows.erase_oldest();
    };
    const auto begin = [&](const TraceHeader&) {
        sink("time_ns,kind,offset,length,outstanding,latency_ns,errno\n");
    };
    const auto visit = [&](const TraceRecord& record) {
        if (record.type == TraceRecord::Type::arrival) {
            rows.add(record.tag) = {record, std::nullopt};
        } else if (Row* row = rows.find(record.tag)) {
            row->completion = record;
        }
        while (rows.size() > rows.most || (rows.size() > 0 && rows.oldest().completion))
            write_oldest();
    };
    const TraceSummary summary = TRY(read_trace(store, begin, visit));
    while (rows.size() > 0) write_oldest();
    return summary;
}

Result<TraceSummary> export_fio(ByteStore& store, std::string_view target, const TextSink& sink) {
    if (target.empty() || target.size() > 255 || target != printable(target) ||
        target.find(' ') != std::string_view::npos) {
        return fail(Code::invalid,
                    "a fio log cannot name '{}': use 1 to 255 bytes without spaces, or fio's "
                    "--replay_redirect",
                    printable(target));
    }
    // fio has no zero write; a trim is its only command that covers a range without data.
    static constexpr std::array<std::string_view, 5> actions{"read", "write", "sync", "trim",
                                                             "trim"};
    const auto begin = [&](const TraceHeader&) {
        sink(fmt::format("fio version 3 iolog\n0 {0} add\n0 {0} open\n", target));
    };
    const auto visit = [&](const TraceRecord& record) {
        if (record.type != TraceRecord::Type::arrival) return;
        if (record.length == 0 && record.kind != Kind::flush) return;
        // fio reads a length as 32 bits.
        sink(fmt::format("{} {} {} {} {}\n", record.time / 1us, target,
                         actions.at(index_of(record.kind)), record.offset,
                         std::min(record.length, 2 * GiB)));
    };
    const TraceSummary summary = TRY(read_trace(store, begin, visit));
    sink(fmt::format("{} {} close\n", summary.length / 1us, target));
    return summary;
}

}  // namespace vmfs::stats
