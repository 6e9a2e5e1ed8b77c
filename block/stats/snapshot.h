// SPDX-License-Identifier: GPL-2.0-or-later
// What is known about one disk at one time, wherever it came from: a live node, a
// trace or a saved CSV. qapi/scsi-stats.json describes each field.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "stats/command.h"
#include "stats/scale.h"

namespace vmfs::stats {

enum class Metric { io_length, seek_distance, seek_closest, outstanding, latency, interarrival };
inline constexpr std::array<std::string_view, 6> metric_names{
    "io-length",       "seek-distance", "seek-distance-closest",
    "outstanding-ios", "latency",       "interarrival"};

enum class Direction { all, read, write };
inline constexpr std::array<std::string_view, 3> direction_names{"all", "read", "write"};
inline constexpr std::array directions{Direction::all, Direction::read, Direction::write};

inline std::string_view name_of(Metric metric) {
    return metric_names.at(static_cast<size_t>(metric));
}
inline std::string_view name_of(Direction direction) {
    return direction_names.at(static_cast<size_t>(direction));
}

const Scale& scale_of(Metric metric);

// The choices of vscsiStats' -p.
inline constexpr std::array<std::string_view, 6> group_names{
    "all", "ioLength", "seekDistance", "outstandingIOs", "latency", "interarrival"};
bool is_in_group(Metric metric, std::string_view group);

struct Histogram {
    Metric metric = Metric::io_length;
    Direction direction = Direction::all;
    std::vector<uint64_t> counts;  // one for each bucket of scale_of(metric)
    uint64_t count = 0;
    int64_t min = 0;
    int64_t max = 0;
    int64_t mean = 0;
    double sum = 0;

    bool operator==(const Histogram&) const = default;
    // The share of the values that are in the buckets from that of `low` to that of `high`.
    [[nodiscard]] double share(int64_t low, int64_t high) const;
    // Fails unless there is a count for each bucket, and they add up.
    [[nodiscard]] Result<> check() const;
};

struct Counters {
    std::array<uint64_t, kind_names.size()> commands{};  // by index_of(Kind)
    std::array<uint64_t, kind_names.size()> bytes{};
    uint64_t errors = 0;

    bool operator==(const Counters&) const = default;
};

struct Percentiles {
    Direction direction = Direction::all;
    uint64_t p50_ns = 0;
    uint64_t p99_ns = 0;
    uint64_t p999_ns = 0;

    bool operator==(const Percentiles&) const = default;
};

struct HeatMap {
    Metric metric = Metric::io_length;
    std::vector<uint64_t> counts;  // a row of heat_scale for each bucket of the metric

    bool operator==(const HeatMap&) const = default;
};

struct Interval {
    std::array<uint64_t, 2> commands{};  // reads, writes
    std::array<uint64_t, 2> bytes{};
    uint64_t sequential = 0;
    uint64_t total_latency_ns = 0;
    uint64_t max_latency_ns = 0;

    bool operator==(const Interval&) const = default;
};

struct CurvePoint {
    uint64_t size = 0;
    double miss_ratio = 1;
    double read_miss_ratio = 1;

    bool operator==(const CurvePoint&) const = default;
};

struct Curve {
    uint64_t block_size = 0;
    double sampling_rate = 1;
    uint64_t footprint = 0;
    std::vector<CurvePoint> points;

    bool operator==(const Curve&) const = default;
};

// What vscsiStats does not know.
struct Details {
    uint64_t elapsed_ns = 0;
    Counters counters;
    double sequential_streams = 0;
    std::vector<Percentiles> percentiles;
    std::vector<HeatMap> heat_maps;
    uint64_t interval_ns = 0;
    std::vector<Interval> history;
    Curve curve;

    bool operator==(const Details&) const = default;
};

enum class TraceState { running, finishing, finished };
inline constexpr std::array<std::string_view, 3> trace_state_names{"running", "finishing",
                                                                   "finished"};

struct TraceStatus {
    std::string file;
    TraceState state = TraceState::running;
    uint64_t recorded = 0;
    uint64_t dropped = 0;
    std::string error;

    bool operator==(const TraceStatus&) const = default;
};

struct Identity {
    std::string node;
    uint64_t pid = 0;     // vscsiStats' worldGroupID
    uint64_t handle = 0;  // and its handleID

    bool operator==(const Identity&) const = default;
};

struct Snapshot {
    Identity identity;
    std::string vm;      // the VM's name, if it is known
    std::string source;  // the socket or file that it was read from
    std::vector<std::string> devices;
    bool enabled = false;
    uint32_t window = 16;
    uint64_t memory_bytes = 0;
    std::vector<Histogram> histograms;
    std::optional<Details> details;
    std::optional<TraceStatus> trace;

    bool operator==(const Snapshot&) const = default;
    // Null if it is missing or empty.
    [[nodiscard]] const Histogram* find(Metric metric, Direction direction = Direction::all) const;
    // "top of vm1"
    [[nodiscard]] std::string label() const;
};

}  // namespace vmfs::stats
