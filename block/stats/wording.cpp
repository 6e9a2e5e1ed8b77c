// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/wording.h"

#include "base/text.h"

namespace vmfs::stats {
namespace {

std::string scaled(double value, double step, std::span<const std::string_view> units) {
    size_t unit = 0;
    for (; value >= 999.5 && unit + 1 < units.size(); unit++) value /= step;
    return fmt::format("{:.3g} {}", value, units[unit]);
}

std::string counted(uint64_t count, std::string_view one, std::string_view many) {
    return fmt::format("{} {}", count, count == 1 ? one : many);
}

}  // namespace

std::string heading_of(Metric metric, uint32_t window) {
    static constexpr std::array<std::string_view, 6> headings{
        "I/O length", "Seek distance", "", "Outstanding I/Os", "Latency", "Interarrival time"};
    if (metric == Metric::seek_closest) {
        return fmt::format("Distance to the closest of the previous {}", window);
    }
    return std::string(headings.at(static_cast<size_t>(metric)));
}

std::string_view unit_of(Metric metric) {
    static constexpr std::array<std::string_view, 6> units{
        "bytes", "512-byte blocks", "512-byte blocks", "commands", "microseconds", "microseconds"};
    return units.at(static_cast<size_t>(metric));
}

std::string bucket_label(const Scale& scale, size_t bucket) {
    const auto limits = scale.limits();
    if (bucket == 0) return fmt::format("<= {}", limits.front());
    if (bucket == limits.size()) return fmt::format("> {}", limits.back());
    const int64_t lowest = limits[bucket - 1] + 1;
    return lowest == limits[bucket] ? std::to_string(lowest)
                                    : fmt::format("{}..{}", lowest, limits[bucket]);
}

std::string human_latency(double nanoseconds) {
    static constexpr std::array<std::string_view, 4> units{"ns", "us", "ms", "s"};
    if (nanoseconds >= 100e9) return fmt::format("{:.0f} s", nanoseconds / 1e9);
    return scaled(nanoseconds, 1000, units);
}

std::string human_share(double share) {
    if (share > 0 && share < 0.005) return "<1%";
    if (share < 1 && share >= 0.995) return ">99%";
    return fmt::format("{:.0f}%", 100 * share);
}

std::string rough_size(double bytes) {
    static constexpr std::array<std::string_view, 7> units{"B",   "KiB", "MiB", "GiB",
                                                           "TiB", "PiB", "EiB"};
    return scaled(bytes, 1024, units);
}

std::string describe_counters(const Counters& counters) {
    const auto count_of = [&](Kind kind) { return counters.commands[index_of(kind)]; };
    return fmt::format("{} ({}), {} ({}), {}, {}, {}, {}",
                       counted(count_of(Kind::read), "read", "reads"),
                       human_size(counters.bytes[index_of(Kind::read)]),
                       counted(count_of(Kind::write), "write", "writes"),
                       human_size(counters.bytes[index_of(Kind::write)]),
                       counted(count_of(Kind::flush), "flush", "flushes"),
                       counted(count_of(Kind::discard), "discard", "discards"),
                       counted(count_of(Kind::zero_write), "zero write", "zero writes"),
                       counted(counters.errors, "error", "errors"));
}

std::string describe_trace(const TraceStatus& trace) {
    return printable(fmt::format("{}: {}, {} recorded, {} dropped{}", trace.file,
                                 trace_state_names.at(static_cast<size_t>(trace.state)),
                                 counted(trace.recorded, "command", "commands"), trace.dropped,
                                 trace.error.empty() ? "" : " (" + trace.error + ")"));
}

}  // namespace vmfs::stats
