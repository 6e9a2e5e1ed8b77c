// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/bars.h"

#include <cmath>
#include <functional>

#include "stats/findings.h"
#include "stats/wording.h"

namespace vmfs::stats {
namespace {

constexpr size_t longest_bar = 24;

using Columns = std::vector<const Histogram*>;  // "all" comes first

std::string bar_row(std::string_view label, const Columns& columns, const auto& cell,
                    size_t bar = 0) {
    std::string row = fmt::format("{:>17}", label);
    for (const Histogram* column : columns) row += fmt::format(" {:>11}", cell(*column));
    return row + (bar == 0 ? "" : "  " + std::string(bar, '#')) + "\n";
}

std::string draw_metric(const Snapshot& snapshot, Metric metric) {
    Columns columns;
    for (const Direction direction : directions) {
        if (const Histogram* found = snapshot.find(metric, direction)) columns.push_back(found);
    }
    if (columns.empty()) return "";

    std::string text =
        fmt::format("\n{} ({})\n", heading_of(metric, snapshot.window), unit_of(metric));
    text += bar_row("", columns, [](const Histogram& column) { return name_of(column.direction); });
    const std::vector<uint64_t>& counts = columns.front()->counts;
    const auto tallest = static_cast<double>(std::ranges::max(counts));
    for (size_t bucket = 0; bucket < counts.size(); bucket++) {
        const auto cell = [&](const Histogram& column) { return column.counts[bucket]; };
        if (std::ranges::all_of(columns, [&](auto* column) { return cell(*column) == 0; }))
            continue;
        const double bar = std::ceil(longest_bar * (static_cast<double>(counts[bucket]) / tallest));
        text += bar_row(bucket_label(scale_of(metric), bucket), columns, cell,
                        static_cast<size_t>(bar));
    }
    text += bar_row("count", columns, std::mem_fn(&Histogram::count));
    text += bar_row("min", columns, std::mem_fn(&Histogram::min));
    text += bar_row("mean", columns, std::mem_fn(&Histogram::mean));
    return text + bar_row("max", columns, std::mem_fn(&Histogram::max));
}

std::string draw_percentiles(const std::vector<Percentiles>& list) {
    std::string text;
    for (const auto& [name, member] :
         {std::pair("p50", &Percentiles::p50_ns), std::pair("p99", &Percentiles::p99_ns),
          std::pair("p99.9", &Percentiles::p999_ns)}) {
        text += fmt::format("{:>17}", name);
        for (const Percentiles& one : list) {
            text += fmt::format(" {:>11.1f}", static_cast<double>(one.*member) / 1000);
        }
        text += "\n";
    }
    return list.empty() ? "" : text;
}

}  // namespace

std::string draw_bars(const Snapshot& snapshot, std::string_view group) {
    std::string text = snapshot.label();
    if (snapshot.details) {
        text += fmt::format(": {} {}\n  {}", snapshot.enabled ? "collecting for" : "stopped after",
                            human_latency(static_cast<double>(snapshot.details->elapsed_ns)),
                            describe_counters(snapshot.details->counters));
    }
    text += "\n";
    if (snapshot.trace) text += fmt::format("  trace {}\n", describe_trace(*snapshot.trace));
    for (const std::string& finding : findings(snapshot)) text += fmt::format("  * {}\n", finding);

    for (size_t index = 0; index < metric_names.size(); index++) {
        const auto metric = static_cast<Metric>(index);
        if (!is_in_group(metric, group)) continue;
        text += draw_metric(snapshot, metric);
        if (metric == Metric::latency && snapshot.details) {
            text += draw_percentiles(snapshot.details->percentiles);
        }
    }
    return text;
}

}  // namespace vmfs::stats
