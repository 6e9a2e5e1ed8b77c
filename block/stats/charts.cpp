// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/charts.h"

#include <cmath>
#include <functional>

#include "stats/svg_plot.h"
#include "stats/wording.h"

namespace vmfs::stats {
namespace {

using Point = SvgPlot::Point;

constexpr double chart_width = 480;
constexpr double chart_height = 200;
constexpr double tall_chart_height = 300;

template <typename Number>
double real(Number number) {
    return static_cast<double>(number);
}

std::string key_of(std::string_view style, std::string_view name) {
    return fmt::format(R"(<span class="key {}">{}</span>)", style, name);
}

std::string figure_of(std::string_view heading, std::string_view unit, std::string_view keys,
                      const SvgPlot& plot, std::string_view footer) {
    return fmt::format("<figure><figcaption><b>{}</b> {}{}</figcaption>\n{}\n{}</figure>\n",
                       escape_html(heading), unit, keys, plot.finish(), footer);
}

// The top of an axis: a round number whose half is round too.
double round_top(double value) {
    if (value <= 0) return 1;
    const double power = std::pow(10, std::floor(std::log10(value)));
    for (const double step : {1, 2, 4, 6, 8}) {
        if (value <= step * power) return step * power;
    }
    return 10 * power;
}

// "4K" for 4096 bytes, "-50k" for -50000 blocks, "15ms" for 15000 microseconds.
std::string short_limit(Metric metric, const Scale& scale, size_t bucket) {
    const bool overflow = bucket == scale.limits().size();
    const int64_t limit = scale.limits()[overflow ? bucket - 1 : bucket];
    const bool is_time = metric == Metric::latency || metric == Metric::interarrival;
    const int64_t kilo = metric == Metric::io_length ? 1024 : 1000;
    const std::string_view suffix = is_time ? "ms" : metric == Metric::io_length ? "K" : "k";
    const std::string text = limit != 0 && limit % kilo == 0
                                 ? fmt::format("{}{}", limit / kilo, suffix)
                                 : fmt::format("{}{}", limit, is_time ? "us" : "");
    return overflow ? ">" + text : text;
}

std::string summary_table(const std::vector<const Histogram*>& rows) {
    std::string text = "<table><tr><th><th>count<th>min<th>mean<th>max";
    for (const Histogram* row : rows) {
        text += fmt::format("<tr><th>{}<td>{}<td>{}<td>{}<td>{}", name_of(row->direction),
                            row->count, row->min, row->mean, row->max);
    }
    return text + "</table>";
}

struct Series {
    std::string_view style;
    std::string_view name;
    // From an interval and its length in seconds; nothing leaves the point out.
    std::function<std::optional<double>(const Interval&, double)> value;
};

std::string history_chart(const Details& details, std::string_view heading,
                          const std::array<Series, 2>& series, double unit,
                          const std::function<std::string(double)>& label) {
    const double step = real(details.interval_ns);
    const double elapsed =
        std::max({real(details.elapsed_ns), step * real(details.history.size() - 1), 1.0});
    std::array<std::vector<Point>, 2> lines;
    double highest = 0;
    for (size_t index = 0; index < details.history.size(); index++) {
        const double from = step * real(index);
        const double to = std::min(from + step, elapsed);
        // A sliver of an interval gives no fair rate.
        if (index > 0 && to - from < step / 10) break;
        for (size_t side = 0; side < lines.size(); side++) {
            const auto value = series[side].value(details.history[index], (to - from) / 1e9);
            if (!value) continue;
            lines[side].insert(lines[side].end(),
                               {{from / elapsed, *value}, {to / elapsed, *value}});
            highest = std::max(highest, *value);
        }
    }
    const double top = round_top(highest / unit) * unit;
    SvgPlot plot(heading, chart_width, chart_height);
    for (const double share : {0.0, 0.5, 1.0}) {
        plot.y_label(share, share == 0 ? "0" : label(share * top));
        plot.x_label(share, share == 0 ? "0" : human_latency(share * elapsed));
    }
    std::string keys;
    for (size_t side = 0; side < lines.size(); side++) {
        for (Point& point : lines[side]) point.y /= top;
        plot.line(lines[side], series[side].style);
        keys += key_of(series[side].style, series[side].name);
    }
    return figure_of(heading, "over time", keys, plot, "");
}

}  // namespace

std::string histogram_chart(const Snapshot& snapshot, Metric metric) {
    std::vector<const Histogram*> found;
    double tallest = 0;
    for (const Direction direction : directions) {
        const Histogram* histogram = snapshot.find(metric, direction);
        if (histogram == nullptr) continue;
        found.push_back(histogram);
        tallest =
            std::max(tallest, real(std::ranges::max(histogram->counts)) / real(histogram->count));
    }
    if (found.empty()) return "";

    const Scale& scale = scale_of(metric);
    const std::string heading = heading_of(metric, snapshot.window);
    const double top = round_top(100 * tallest) / 100;
    const double slot = 1 / real(scale.buckets());
    const double width = 0.8 * slot / real(found.size());
    SvgPlot plot(heading, chart_width, chart_height);
    for (const double share : {0.0, 0.5, 1.0})
        plot.y_label(share, fmt::format("{:g}%", 100 * share * top));
    for (size_t bucket = 0; bucket < scale.buckets(); bucket++) {
        plot.x_label((real(bucket) + 0.5) * slot, short_limit(metric, scale, bucket), true);
        for (size_t index = 0; index < found.size(); index++) {
            const uint64_t count = found[index]->counts[bucket];
            if (count == 0) continue;
            const double share = real(count) / real(found[index]->count);
            const std::string_view name = name_of(found[index]->direction);
            plot.box({(real(bucket) + 0.1) * slot + real(index) * width, 0},
                     {width, std::max(share / top, 0.007)}, name,
                     fmt::format("{}, {}: {} ({})", name, bucket_label(scale, bucket), count,
                                 human_share(share)));
        }
    }
    std::string keys;
    for (const Histogram* one : found)
        keys += key_of(name_of(one->direction), name_of(one->direction));
    return figure_of(heading, unit_of(metric), found.size() > 1 ? keys : "", plot,
                     summary_table(found));
}

std::string heat_map_chart(const HeatMap& map) {
    const double hottest = real(std::ranges::max(map.counts));
    if (hottest == 0) return "";
    const Scale& scale = scale_of(map.metric);
    const std::string heading = heading_of(map.metric, 0) + " by latency";
    const Point cell{1 / real(scale.buckets()), 1 / real(heat_scale.buckets())};
    SvgPlot plot(heading, chart_width, tall_chart_height);
    for (size_t level = 0; level < heat_scale.limits().size(); level += 2) {
        plot.y_label(real(level + 1) * cell.y,
                     human_latency(1000 * real(heat_scale.limits()[level])));
    }
    for (size_t bucket = 0; bucket < scale.buckets(); bucket++) {
        plot.x_label((real(bucket) + 0.5) * cell.x, short_limit(map.metric, scale, bucket), true);
        for (size_t level = 0; level < heat_scale.buckets(); level++) {
            const uint64_t count = map.counts[bucket * heat_scale.buckets() + level];
            if (count == 0) continue;
            plot.box({real(bucket) * cell.x, real(level) * cell.y}, cell, "heat",
                     fmt::format("{} {}, {} us: {}", bucket_label(scale, bucket),
                                 unit_of(map.metric), bucket_label(heat_scale, level), count),
                     0.08 + 0.92 * std::pow(real(count) / hottest, 0.35));
        }
    }
    return figure_of(heading, "stronger colour is more commands", "", plot, "");
}

std::string curve_chart(const Details& details) {
    const Curve& curve = details.curve;
    if (curve.points.empty()) return "";
    const double low = std::floor(std::log2(real(curve.points.front().size)));
    const double octaves = std::floor(std::log2(real(curve.points.back().size))) + 1 - low;
    SvgPlot plot("Miss ratio by cache size", chart_width, tall_chart_height);
    for (const double share : {0.0, 0.25, 0.5, 0.75, 1.0}) plot.y_label(share, human_share(share));
    for (int octave = 0; octave <= octaves; octave += static_cast<int>(octaves) / 7 + 1) {
        plot.x_label(octave / octaves, rough_size(std::exp2(low + octave)));
    }
    const auto draw = [&](double CurvePoint::*ratio, std::string_view style) {
        std::vector<Point> line;
        line.reserve(curve.points.size() + 1);
        for (const CurvePoint& point : curve.points) {
            line.push_back({(std::log2(real(point.size)) - low) / octaves, point.*ratio});
        }
        line.push_back({1, line.back().y});
        plot.line(line, style);
        return key_of(style, style);
    };
    std::string keys = draw(&CurvePoint::miss_ratio, "all");
    if (details.counters.commands[index_of(Kind::read)] > 0)
        keys += draw(&CurvePoint::read_miss_ratio, "read");
    return figure_of(
        "Miss ratio", "by the size of an LRU cache", keys, plot,
        fmt::format("<p>About {} was touched; {:.3g}% of its {} blocks were sampled.</p>",
                    rough_size(real(curve.footprint)), 100 * curve.sampling_rate,
                    rough_size(real(curve.block_size))));
}

std::string history_charts(const Details& details) {
    const auto completed = [](const Interval& one) {
        return real(one.commands[0]) + real(one.commands[1]);
    };
    if (std::ranges::none_of(details.history, [&](auto& one) { return completed(one) > 0; }))
        return "";

    const auto rates = [](std::array<uint64_t, 2> Interval::*counts) {
        return std::array<Series, 2>{{
            {"read", "read",
             [=](const Interval& one, double seconds) { return real((one.*counts)[0]) / seconds; }},
            {"write", "write",
             [=](const Interval& one, double seconds) { return real((one.*counts)[1]) / seconds; }},
        }};
    };
    const auto if_busy = [&](const Interval& one, double value) {
        return completed(one) > 0 ? std::optional(value) : std::nullopt;
    };
    const std::array<Series, 2> latencies{{
        {"all", "mean",
         [&](const Interval& one, double) {
             return if_busy(one, real(one.total_latency_ns) / std::max(completed(one), 1.0));
         }},
        {"heat", "longest",
         [&](const Interval& one, double) { return if_busy(one, real(one.max_latency_ns)); }},
    }};
    const auto plain = [](double value) { return fmt::format("{:g}", value); };
    constexpr double mebibyte = 1 << 20;
    return history_chart(details, "Commands a second", rates(&Interval::commands), 1, plain) +
           history_chart(details, "MiB a second", rates(&Interval::bytes), mebibyte,
                         [&](double value) { return plain(value / mebibyte); }) +
           history_chart(details, "Latency", latencies, 1, human_latency);
}

}  // namespace vmfs::stats
