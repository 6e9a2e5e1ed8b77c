// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/json.h"

#include <nlohmann/json.hpp>

namespace vmfs::stats {
namespace {

using Json = nlohmann::ordered_json;

// Each structure's members are listed once, in a function that both a Writer and a
// Reader can walk.
void members(auto& visit, Histogram& histogram) {
    visit.choice("metric", histogram.metric, metric_names);
    visit.choice("direction", histogram.direction, direction_names);
    visit.limits("limits", scale_of(histogram.metric));
    visit("counts", histogram.counts);
    visit("count", histogram.count);
    visit("min", histogram.min);
    visit("max", histogram.max);
    visit("mean", histogram.mean);
    visit("sum", histogram.sum);
}

void transfer_members(auto& visit, auto& counted) {
    visit("reads", counted.commands[index_of(Kind::read)]);
    visit("writes", counted.commands[index_of(Kind::write)]);
    visit("read-bytes", counted.bytes[index_of(Kind::read)]);
    visit("write-bytes", counted.bytes[index_of(Kind::write)]);
}

void members(auto& visit, Counters& counters) {
    transfer_members(visit, counters);
    visit("flushes", counters.commands[index_of(Kind::flush)]);
    visit("discards", counters.commands[index_of(Kind::discard)]);
    visit("zero-writes", counters.commands[index_of(Kind::zero_write)]);
    visit("discard-bytes", counters.bytes[index_of(Kind::discard)]);
    visit("zero-write-bytes", counters.bytes[index_of(Kind::zero_write)]);
    visit("errors", counters.errors);
}

void members(auto& visit, Percentiles& percentiles) {
    visit.choice("direction", percentiles.direction, direction_names);
    visit("p50-ns", percentiles.p50_ns);
    visit("p99-ns", percentiles.p99_ns);
    visit("p999-ns", percentiles.p999_ns);
}

void members(auto& visit, HeatMap& map) {
    visit.choice("metric", map.metric, metric_names);
    visit.limits("limits", scale_of(map.metric));
    visit.limits("latency-limits", heat_scale);
    visit("counts", map.counts);
}

void members(auto& visit, Interval& interval) {
    transfer_members(visit, interval);
    visit("sequential", interval.sequential);
    visit("total-latency-ns", interval.total_latency_ns);
    visit("max-latency-ns", interval.max_latency_ns);
}

void members(auto& visit, CurvePoint& point) {
    visit("size", point.size);
    visit("miss-ratio", point.miss_ratio);
    visit("read-miss-ratio", point.read_miss_ratio);
}

void members(auto& visit, Curve& curve) {
    visit("block-size", curve.block_size);
    visit("sampling-rate", curve.sampling_rate);
    visit("footprint", curve.footprint);
    visit("points", curve.points);
}

struct HistoryView {
    Details& details;
};

void members(auto& visit, HistoryView& history) {
    visit("interval-ns", history.details.interval_ns);
    visit("intervals", history.details.history);
}

void members(auto& visit, TraceStatus& trace) {
    visit("file", trace.file);
    visit.choice("state", trace.state, trace_state_names);
    visit("recorded", trace.recorded);
    visit("dropped", trace.dropped);
    if (visit.has("error", !trace.error.empty())) visit("error", trace.error);
}

void members(auto& visit, Snapshot& snapshot) {
    visit("node-name", snapshot.identity.node);
    visit("pid", snapshot.identity.pid);
    visit("handle", snapshot.identity.handle);
    visit("devices", snapshot.devices);
    visit("enabled", snapshot.enabled);
    visit("window", snapshot.window);
    visit("memory-bytes", snapshot.memory_bytes);
    visit("histograms", snapshot.histograms);
    if (visit.has("counters", snapshot.details.has_value())) {
        Details& details = snapshot.details ? *snapshot.details : snapshot.details.emplace();
        HistoryView history{details};
        visit("elapsed-ns", details.elapsed_ns);
        visit("counters", details.counters);
        visit("sequential-streams", details.sequential_streams);
        visit("latency-percentiles", details.percentiles);
        visit("heat-maps", details.heat_maps);
        visit("history", history);
        visit("miss-ratio-curve", details.curve);
    }
    if (visit.has("trace", snapshot.trace.has_value())) {
        visit("trace", snapshot.trace ? *snapshot.trace : snapshot.trace.emplace());
    }
}

template <typename T>
constexpr bool is_plain = std::is_arithmetic_v<T> || std::is_same_v<T, std::string>;

struct JsonWriter {
    Json object = Json::object();

    template <typename T>
    static Json write(T& value) {
        if constexpr (is_plain<T>) {
            return value;
        } else {
            JsonWriter inner;
            members(inner, value);
            return std::move(inner.object);
        }
    }
    template <typename T>
    static Json write(std::vector<T>& values) {
        Json list = Json::array();
        for (T& value : values) list.push_back(write(value));
        return list;
    }

    void operator()(const char* name, auto& value) { object[name] = write(value); }
    void choice(const char* name, auto value, std::span<const std::string_view> names) {
        object[name] = names[static_cast<size_t>(value)];
    }
    void limits(const char* name, const Scale& scale) {
        object[name] = std::vector(scale.limits().begin(), scale.limits().end());
    }
    static bool has(const char* /*name*/, bool present) { return present; }
};

// Notes the first member that is missing or wrong, and goes on.
struct JsonReader {
    const Json& object;
    std::string& wrong;

    template <typename T>
    bool read(const Json& json, T& value) {
        if constexpr (is_plain<T>) {
            const bool fits = std::is_same_v<T, bool>       ? json.is_boolean()
                              : std::is_unsigned_v<T>       ? json.is_number_unsigned()
                              : std::is_integral_v<T>       ? json.is_number_integer()
                              : std::is_floating_point_v<T> ? json.is_number()
                                                            : json.is_string();
            if (fits) json.get_to(value);
            return fits;
        } else {
            JsonReader inner{json, wrong};
            members(inner, value);
            return true;
        }
    }
    template <typename T>
    bool read(const Json& json, std::vector<T>& values) {
        if (!json.is_array()) return false;
        for (const Json& item : json) {
            if (!wrong.empty() || !read(item, values.emplace_back())) return false;
        }
        return true;
    }

    void require(bool good, const char* name) {
        if (!good && wrong.empty()) wrong = name;
    }
    void operator()(const char* name, auto& value) {
        require(object.contains(name) && read(object[name], value), name);
    }
    template <typename Enum>
    void choice(const char* name, Enum& value, std::span<const std::string_view> names) {
        std::string text;
        (*this)(name, text);
        const auto found = std::ranges::find(names, text);
        require(found != names.end(), name);
        if (found != names.end()) value = static_cast<Enum>(found - names.begin());
    }
    void limits(const char* name, const Scale& scale) {
        std::vector<int64_t> values;
        (*this)(name, values);
        require(std::ranges::equal(values, scale.limits()), name);
    }
    bool has(const char* name, bool /*present*/) const { return object.contains(name); }
};

Result<> check_details(const Details& details) {
    for (const HeatMap& map : details.heat_maps) {
        if (map.counts.size() != scale_of(map.metric).buckets() * heat_scale.buckets()) {
            return fail(Code::corrupt, "a heat map has the wrong number of cells");
        }
    }
    if (details.interval_ns == 0) return fail(Code::corrupt, "the history's interval is 0");
    const auto is_ratio = [](double value) { return value >= 0 && value <= 1; };
    uint64_t size = 0;
    for (const CurvePoint& point : details.curve.points) {
        if (point.size == 0 || point.size < size || !is_ratio(point.miss_ratio) ||
            !is_ratio(point.read_miss_ratio)) {
            return fail(Code::corrupt, "the miss-ratio curve has an impossible point");
        }
        size = point.size;
    }
    return {};
}

}  // namespace

Json to_json(const Snapshot& snapshot) {
    Snapshot walked = snapshot;
    return JsonWriter::write(walked);
}

std::string to_json_text(const Snapshot& snapshot) {
    return to_json(snapshot).dump(-1, ' ', false, Json::error_handler_t::replace);
}

Result<Snapshot> from_json(const Json& entry) {
    Snapshot snapshot;
    std::string wrong;
    JsonReader reader{entry, wrong};
    members(reader, snapshot);
    if (!wrong.empty()) {
        return fail(Code::corrupt, "the statistics' member \"{}\" is missing or wrong", wrong);
    }
    for (const Histogram& histogram : snapshot.histograms) {
        TRY(about(fmt::format("the {} histogram", name_of(histogram.metric)), histogram.check()));
    }
    if (snapshot.details) TRY(check_details(*snapshot.details));
    return snapshot;
}

}  // namespace vmfs::stats
