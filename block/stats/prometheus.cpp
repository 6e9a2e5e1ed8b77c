// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/prometheus.h"

#include <map>
#include <set>

#include "base/text.h"

namespace vmfs::stats {
namespace {

std::string label_value(std::string_view text) {
    std::string value;
    for (const char byte : is_utf8(text) ? std::string(text) : printable(text)) {
        if (byte == '\\' || byte == '"' || byte == '\n') value += '\\';
        value += byte == '\n' ? 'n' : byte;
    }
    return value;
}

struct Family {
    std::string_view name;
    std::string_view type;
    std::string_view help;
};

// By Metric.
constexpr std::array<Family, 6> histogram_families{{
    {"io_length_bytes", "histogram", "Length of reads and writes."},
    {"seek_distance_blocks", "histogram", "512-byte blocks from the previous command."},
    {"closest_seek_distance_blocks", "histogram",
     "512-byte blocks from the closest recent command."},
    {"outstanding_ios", "histogram", "Other commands in flight on arrival."},
    {"latency_seconds", "histogram", "Latency of successful commands."},
    {"interarrival_seconds", "histogram", "Time since the previous arrival."},
}};

// The format wants each family's lines together, whichever disk they are of.
class Exposition {
public:
    Result<> add(const Snapshot& snapshot) {
        const Identity& identity = snapshot.identity;
        disk_ = fmt::format(
            R"(source="{}",vm="{}",node="{}")", label_value(snapshot.source),
            label_value(snapshot.vm.empty() && !snapshot.details ? std::to_string(identity.pid)
                                                                 : snapshot.vm),
            label_value(identity.node.empty() ? std::to_string(identity.handle) : identity.node));
        if (!disks_.insert(disk_).second) {
            return fail(Code::invalid, "{} comes twice, and Prometheus takes each disk once",
                        snapshot.label());
        }
        for (const Histogram& histogram : snapshot.histograms) add_histogram(histogram);
        if (snapshot.details) {
            sample({"enabled", "gauge", "1 while the node collects."}, "",
                   snapshot.enabled ? 1 : 0);
            add_details(*snapshot.details);
        }
        if (snapshot.trace) {
            sample({"trace_recorded_total", "counter", "Commands in the trace."}, "",
                   snapshot.trace->recorded);
            sample({"trace_dropped_total", "counter", "Commands that the trace lost."}, "",
                   snapshot.trace->dropped);
        }
        return {};
    }

    [[nodiscard]] std::string text() const {
        std::string all;
        for (const auto& [name, lines] : families_) all += lines;
        return all;
    }

private:
    void sample(const Family& family, std::string_view labels, auto value,
                std::string_view suffix = "") {
        std::string& lines = families_[family.name];
        if (lines.empty()) {
            lines = fmt::format("# HELP scsi_stats_{0} {1}\n# TYPE scsi_stats_{0} {2}\n",
                                family.name, family.help, family.type);
        }
        lines +=
            fmt::format("scsi_stats_{}{}{{{}{}}} {}\n", family.name, suffix, disk_, labels, value);
    }

    static std::string direction_label(Direction direction) {
        return fmt::format(R"(,direction="{}")", name_of(direction));
    }

    void add_histogram(const Histogram& histogram) {
        const Family& family = histogram_families.at(static_cast<size_t>(histogram.metric));
        const double per_unit = family.name.ends_with("_seconds") ? 1e6 : 1;
        const std::string labels = direction_label(histogram.direction);
        const auto limits = scale_of(histogram.metric).limits();
        uint64_t so_far = 0;
        for (size_t bucket = 0; bucket < limits.size(); bucket++) {
            so_far += histogram.counts[bucket];
            sample(family,
                   fmt::format(R"({},le="{}")", labels,
                               static_cast<double>(limits[bucket]) / per_unit),
                   so_far, "_bucket");
        }
        sample(family, labels + R"(,le="+Inf")", histogram.count, "_bucket");
        // A sum is a counter, and a sum of signed distances can fall.
        if (limits.front() >= 0) sample(family, labels, histogram.sum / per_unit, "_sum");
        sample(family, labels, histogram.count, "_count");
    }

    void add_details(const Details& details) {
        for (size_t kind = 0; kind < kind_names.size(); kind++) {
            const std::string labels = fmt::format(R"(,kind="{}")", kind_names[kind]);
            sample({"commands_total", "counter", "Commands by kind."}, labels,
                   details.counters.commands[kind]);
            sample({"bytes_total", "counter", "Their length."}, labels,
                   details.counters.bytes[kind]);
        }
        sample({"errors_total", "counter", "Commands that failed."}, "", details.counters.errors);
        sample({"sequential_streams", "gauge", "Mean number of sequential streams."}, "",
               details.sequential_streams);
        for (const Percentiles& one : details.percentiles) {
            for (const auto& [name, value] :
                 {std::pair("50", one.p50_ns), std::pair("99", one.p99_ns),
                  std::pair("99.9", one.p999_ns)}) {
                sample({"latency_percentile_seconds", "gauge",
                        "Latency percentiles since the last reset."},
                       fmt::format(R"({},percentile="{}")", direction_label(one.direction), name),
                       static_cast<double>(value) / 1e9);
            }
        }
        add_curve(details.curve);
    }

    // At powers of two, to keep the series few and their labels stable.
    void add_curve(const Curve& curve) {
        sample({"footprint_bytes", "gauge", "Estimated size of all blocks read or written."}, "",
               curve.footprint);
        const Family family{"cache_miss_ratio", "gauge", "Estimated miss ratio of an LRU cache."};
        for (const CurvePoint& point : curve.points) {
            if (!std::has_single_bit(point.size) && &point != &curve.points.back()) continue;
            const std::string size = fmt::format(
                R"(,cache_bytes="{}")", std::bit_ceil(std::min(point.size, uint64_t{1} << 63)));
            sample(family, direction_label(Direction::all) + size, point.miss_ratio);
            sample(family, direction_label(Direction::read) + size, point.read_miss_ratio);
        }
    }

    std::string disk_;  // the labels of the snapshot in hand
    std::set<std::string> disks_;
    std::map<std::string_view, std::string> families_;
};

}  // namespace

Result<std::string> write_prometheus(std::span<const Snapshot> snapshots) {
    Exposition exposition;
    for (const Snapshot& snapshot : snapshots) TRY(exposition.add(snapshot));
    return exposition.text();
}

}  // namespace vmfs::stats
