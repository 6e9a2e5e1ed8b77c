// SPDX-License-Identifier: GPL-2.0-or-later
// The bytes of a trace file; docs/scsi-stats.md has the tables.
#pragma once

#include "stats/collector.h"

namespace vmfs::stats {

inline constexpr std::string_view trace_magic = "SCSITRC\n";
inline constexpr size_t trace_header_size = 128;
inline constexpr size_t trace_record_size = 40;

struct TraceHeader {
    Identity identity;
    Settings settings;
    int64_t started = 0;  // nanoseconds since 1970
};

struct TraceRecord {
    enum class Type : uint8_t { arrival = 1, completion = 2, gap = 3, end = 4 };

    Type type = Type::arrival;
    Kind kind = Kind::read;
    uint16_t outstanding = 0;
    uint16_t outstanding_alike = 0;
    uint16_t error = 0;
    uint32_t tag = 0;  // pairs a completion with its arrival
    Duration time{};   // since the trace began
    uint64_t offset = 0;
    uint64_t length = 0;  // in a gap or the end, the commands dropped so far

    [[nodiscard]] Arrival arrival() const {
        return {{kind, offset, length}, Instant(time), outstanding, outstanding_alike};
    }
};

// Each needs a span of exactly the header's or the record's size.
void encode(const TraceHeader& header, Bytes bytes);
void encode(const TraceRecord& record, Bytes bytes);
Result<TraceHeader> decode_trace_header(ConstBytes bytes);
Result<TraceRecord> decode_trace_record(ConstBytes bytes);

}  // namespace vmfs::stats
