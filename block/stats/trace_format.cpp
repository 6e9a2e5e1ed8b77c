// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/trace_format.h"

namespace vmfs::stats {
namespace {

constexpr uint32_t trace_version = 1;
constexpr size_t trace_name_at = 48;
constexpr size_t trace_name_size = 64;

// Headers and records both end with the checksum of the rest.
void seal_trace_bytes(Bytes bytes) {
    store_le<uint32_t>(bytes, bytes.size() - 4, crc32c(bytes.first(bytes.size() - 4)));
}

Result<> check_trace_seal(ConstBytes bytes) {
    if (load_le<uint32_t>(bytes, bytes.size() - 4) == crc32c(bytes.first(bytes.size() - 4)))
        return {};
    return fail(Code::corrupt, "its checksum is wrong");
}

}  // namespace

void encode(const TraceHeader& header, Bytes bytes) {
    INVARIANT(bytes.size() == trace_header_size);
    std::ranges::fill(bytes, 0);
    std::ranges::copy(trace_magic, bytes.begin());
    store_le<uint32_t>(bytes, 8, trace_version);
    store_le<uint32_t>(bytes, 12, header.settings.window);
    store_le<uint32_t>(bytes, 16, header.settings.history_interval_ms);
    store_le<uint32_t>(bytes, 20, header.settings.cache_block_size);
    store_le<uint64_t>(bytes, 24, header.started);
    store_le<uint64_t>(bytes, 32, header.identity.pid);
    store_le<uint64_t>(bytes, 40, header.identity.handle);
    std::ranges::copy(header.identity.node.substr(0, trace_name_size), &bytes[trace_name_at]);
    seal_trace_bytes(bytes);
}

Result<TraceHeader> decode_trace_header(ConstBytes bytes) {
    INVARIANT(bytes.size() == trace_header_size);
    if (!text_of(bytes).starts_with(trace_magic)) {
        return fail(Code::unformatted, "it is not a scsi-stats trace");
    }
    if (const auto version = load_le<uint32_t>(bytes, 8); version != trace_version) {
        return fail(Code::unsupported,
                    "the trace has version {}, and this program reads version {}", version,
                    trace_version);
    }
    TRY(about("the trace's header is damaged", check_trace_seal(bytes)));
    const std::string_view name = text_of(bytes.subspan(trace_name_at, trace_name_size));
    TraceHeader header{
        {std::string(name.substr(0, name.find('\0'))), load_le<uint64_t>(bytes, 32),
         load_le<uint64_t>(bytes, 40)},
        {load_le<uint32_t>(bytes, 12), load_le<uint32_t>(bytes, 16), load_le<uint32_t>(bytes, 20)},
        static_cast<int64_t>(load_le<uint64_t>(bytes, 24))};
    if (const auto checked = header.settings.check(); !checked) {
        return fail(Code::corrupt, "the trace's header is damaged: {}", checked.error().message);
    }
    return header;
}

void encode(const TraceRecord& record, Bytes bytes) {
    INVARIANT(bytes.size() == trace_record_size);
    bytes[0] = static_cast<uint8_t>(record.type);
    bytes[1] = static_cast<uint8_t>(record.kind);
    store_le<uint16_t>(bytes, 2, record.error);
    store_le<uint16_t>(bytes, 4, record.outstanding);
    store_le<uint16_t>(bytes, 6, record.outstanding_alike);
    store_le<uint64_t>(bytes, 8, record.time.count());
    store_le<uint64_t>(bytes, 16, record.offset);
    store_le<uint64_t>(bytes, 24, record.length);
    store_le<uint32_t>(bytes, 32, record.tag);
    seal_trace_bytes(bytes);
}

Result<TraceRecord> decode_trace_record(ConstBytes bytes) {
    INVARIANT(bytes.size() == trace_record_size);
    TRY(check_trace_seal(bytes));
    if (bytes[0] < 1 || bytes[0] > 4) return fail(Code::corrupt, "its type is {}", bytes[0]);
    if (bytes[1] >= kind_names.size()) return fail(Code::corrupt, "its kind is {}", bytes[1]);
    const TraceRecord record{.type = static_cast<TraceRecord::Type>(bytes[0]),
                             .kind = static_cast<Kind>(bytes[1]),
                             .outstanding = load_le<uint16_t>(bytes, 4),
                             .outstanding_alike = load_le<uint16_t>(bytes, 6),
                             .error = load_le<uint16_t>(bytes, 2),
                             .tag = load_le<uint32_t>(bytes, 32),
                             .time = Duration(load_le<uint64_t>(bytes, 8)),
                             .offset = load_le<uint64_t>(bytes, 16),
                             .length = load_le<uint64_t>(bytes, 24)};
    if (record.time < 0s) return fail(Code::corrupt, "its time is negative");
    if (record.type == TraceRecord::Type::arrival && !record.arrival().command.possible()) {
        return fail(Code::corrupt, "no command has {} bytes at offset {}", record.length,
                    record.offset);
    }
    return record;
}

}  // namespace vmfs::stats
