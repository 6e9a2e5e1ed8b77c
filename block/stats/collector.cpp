// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/collector.h"

namespace vmfs::stats {
namespace {

int64_t whole_microseconds(Duration length) {
    return static_cast<int64_t>(static_cast<uint64_t>(length.count()) / 1000);
}

template <typename Rows>
HeatMap heat_map_of(Metric metric, const Rows& rows) {
    HeatMap map{metric, {}};
    for (const auto& row : rows) map.counts.insert(map.counts.end(), row.begin(), row.end());
    return map;
}

}  // namespace

Result<> Settings::check() const {
    constexpr uint64_t day_ms = 86'400'000;
    if (window < 1 || window > widest_window) {
        return fail(Code::invalid, "window must be from 1 to {}, not {}", widest_window, window);
    }
    if (history_interval_ms < 1 || history_interval_ms > day_ms) {
        return fail(Code::invalid, "history-interval-ms must be from 1 to {}, not {}", day_ms,
                    history_interval_ms);
    }
    if (!std::has_single_bit(cache_block_size) || cache_block_size < 4 * KiB ||
        cache_block_size > MiB) {
        return fail(Code::invalid,
                    "cache-block-size must be a power of two from 4 KiB to 1 MiB, not {}",
                    cache_block_size);
    }
    return {};
}

Collector::Collector(const Settings& settings)
    : window_(settings.window),
      newest_(settings.window - 1),
      history_(std::chrono::milliseconds(settings.history_interval_ms)),
      miss_ratios_(settings.cache_block_size) {}

[[gnu::always_inline]] inline uint8_t Collector::Tally::add(const Scale& scale, int64_t value) {
    const uint8_t bucket = scale.bucket(value);
    counts[bucket]++;
    sum += value;
    if (value < min) [[unlikely]]
        min = value;
    if (value > max) [[unlikely]]
        max = value;
    return bucket;
}

[[gnu::always_inline]] inline uint8_t Collector::Sequence::add(int64_t first, int64_t last,
                                                               Instant time, uint32_t others) {
    uint8_t bucket = Placement::no_seek;
    outstanding.add(outstanding_scale, others);
    if (begun) [[likely]] {
        bucket = seek.add(seek_scale, first - last_block);
        interarrival.add(time_scale, whole_microseconds(time - last_time));
    }
    begun = true;
    last_block = last;
    last_time = time;
    return bucket;
}

// Returns whether the command continues a stream.
bool Collector::add_closest(int64_t first, int64_t last) {
    bool sequential = false;
    if (recent_count_ > 0) [[likely]] {
        // As unsigned numbers, the least distance is the shortest one forwards and the
        // greatest is the shortest one backwards, where there is such a one.
        uint64_t least = UINT64_MAX;
        uint64_t greatest = 0;
#pragma GCC unroll 4
        for (size_t index = 0; index < recent_count_; index++) {
            const auto distance = static_cast<uint64_t>(first - recent_[index]);
            least = std::min(least, distance);
            greatest = std::max(greatest, distance);
        }
        const auto closest =
            static_cast<int64_t>(greatest == 0 || least <= -greatest ? least : greatest);
        closest_.add(seek_scale, closest);
        sequential = closest == 1;
    }
    if (sequential) {
        stream_ages_++;
        for (size_t at = newest_; recent_[at] != first - 1; at = (at == 0 ? window_ : at) - 1) {
            stream_ages_++;
        }
    }
    newest_ = newest_ + 1 == window_ ? 0 : newest_ + 1;
    recent_[newest_] = last;
    recent_count_ = std::min(recent_count_ + 1, window_);
    return sequential;
}

Placement Collector::arrive(const Arrival& arrival) {
    const Command& command = arrival.command;
    const size_t side = index_of(command.kind);
    counters_.commands[side]++;
    counters_.bytes[side] += command.length;
    if (!moves_data(command.kind)) return {};

    const uint64_t last_byte = command.offset + std::max<uint64_t>(command.length, 1) - 1;
    const auto first = static_cast<int64_t>(command.offset / logical_block);
    const auto last = static_cast<int64_t>(last_byte / logical_block);
    sequences_[1 + side].add(first, last, arrival.time, arrival.outstanding_alike);
    miss_ratios_.add(command);
    return {lengths_[side].add(length_scale, static_cast<int64_t>(command.length)),
            sequences_[0].add(first, last, arrival.time, arrival.outstanding),
            add_closest(first, last)};
}

void Collector::complete(const Arrival& arrival, Placement placement, Instant time, int error) {
    if (error != 0) {
        counters_.errors++;
        return;
    }
    if (!moves_data(arrival.command.kind)) return;

    const size_t side = index_of(arrival.command.kind);
    const auto latency_ns = static_cast<uint64_t>((time - arrival.time).count());
    const int64_t latency_us = whole_microseconds(time - arrival.time);
    latencies_[side].add(time_scale, latency_us);
    fine_latencies_[side][Latencies::bucket(latency_ns)]++;

    const uint8_t column = heat_scale.bucket(latency_us);
    length_heat_[placement.length_bucket][column]++;
    if (placement.seek_bucket != Placement::no_seek) seek_heat_[placement.seek_bucket][column]++;

    Interval& interval = history_.at(time - start_);
    interval.commands[side]++;
    interval.bytes[side] += arrival.command.length;
    interval.sequential += placement.sequential ? 1 : 0;
    interval.total_latency_ns += latency_ns;
    interval.max_latency_ns = std::max(interval.max_latency_ns, latency_ns);
}

Collector::Tally Collector::Tally::operator+(const Tally& other) const {
    Tally both{sum + other.sum, std::min(min, other.min), std::max(max, other.max), counts};
    for (size_t bucket = 0; bucket < counts.size(); bucket++) {
        both.counts[bucket] += other.counts[bucket];
    }
    return both;
}

Histogram Collector::Tally::histogram(Metric metric, Direction direction) const {
    Histogram result{
        metric, direction, {counts.begin(), counts.begin() + scale_of(metric).buckets()}};
    for (const uint64_t count : counts) result.count += count;
    if (result.count == 0) return result;
    result.min = min;
    result.max = max;
    result.mean = static_cast<int64_t>(sum / result.count);
    result.sum = static_cast<double>(sum);
    return result;
}

// In vscsiStats' order.
std::vector<Histogram> Collector::histograms() const {
    std::vector<Histogram> list;
    const auto add_sides = [&](Metric metric, const std::array<Tally, 2>& sides) {
        list.push_back((sides[0] + sides[1]).histogram(metric, Direction::all));
        list.push_back(sides[0].histogram(metric, Direction::read));
        list.push_back(sides[1].histogram(metric, Direction::write));
    };
    const auto add_sequences = [&](Metric metric, Tally Sequence::*tally) {
        for (size_t index = 0; index < directions.size(); index++) {
            list.push_back((sequences_[index].*tally).histogram(metric, directions[index]));
        }
    };
    add_sides(Metric::io_length, lengths_);
    add_sequences(Metric::seek_distance, &Sequence::seek);
    list.push_back(closest_.histogram(Metric::seek_closest, Direction::all));
    add_sides(Metric::latency, latencies_);
    add_sequences(Metric::outstanding, &Sequence::outstanding);
    add_sequences(Metric::interarrival, &Sequence::interarrival);
    return list;
}

std::vector<Percentiles> Collector::percentiles() const {
    std::vector<Percentiles> list;
    for (const Direction direction : directions) {
        const auto count_in = [&](size_t bucket) {
            return (direction != Direction::write ? fine_latencies_[0][bucket] : 0) +
                   (direction != Direction::read ? fine_latencies_[1][bucket] : 0);
        };
        uint64_t total = 0;
        for (size_t bucket = 0; bucket < Latencies::buckets; bucket++) total += count_in(bucket);
        if (total == 0) continue;

        // The nearest rank: all but one in `one_in` are at or below it.
        const auto percentile = [&](uint64_t one_in) {
            const uint64_t rank = total - total / one_in;
            size_t bucket = 0;
            for (uint64_t seen = count_in(0); seen < rank; seen += count_in(bucket)) bucket++;
            const uint64_t lowest = Latencies::lowest(bucket);
            return lowest + (Latencies::lowest(bucket + 1) - lowest) / 2;
        };
        list.push_back({direction, percentile(2), percentile(100), percentile(1000)});
    }
    return list;
}

void Collector::describe(Snapshot& snapshot, Instant now) const {
    snapshot.window = static_cast<uint32_t>(window_);
    snapshot.histograms = histograms();

    Details& details = snapshot.details.emplace();
    details.elapsed_ns = (now - start_).count();
    details.counters = counters_;
    if (const Histogram* closest = snapshot.find(Metric::seek_closest)) {
        details.sequential_streams =
            static_cast<double>(stream_ages_) / static_cast<double>(closest->count);
    }
    details.percentiles = percentiles();
    details.heat_maps = {heat_map_of(Metric::io_length, length_heat_),
                         heat_map_of(Metric::seek_distance, seek_heat_)};
    const auto history = std::make_unique<History>(history_);
    history->at(now - start_);
    details.interval_ns = history->interval_ns();
    details.history = history->intervals();
    details.curve = miss_ratios_.curve();
}

}  // namespace vmfs::stats
