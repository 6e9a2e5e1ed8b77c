// SPDX-License-Identifier: GPL-2.0-or-later
// Turns arrivals and completions into histograms. It has no lock and no clock, so
// a live disk and a replayed trace give the same result.
#pragma once

#include "base/units.h"
#include "stats/history.h"
#include "stats/miss_ratio.h"
#include "stats/snapshot.h"

namespace vmfs::stats {

struct Settings {
    static constexpr uint64_t widest_window = 256;

    uint64_t window = 16;
    uint64_t history_interval_ms = 1000;
    uint64_t cache_block_size = 4 * KiB;

    [[nodiscard]] Result<> check() const;
};

// What a command's completion needs to know of its arrival.
struct alignas(4) Placement {
    static constexpr uint8_t no_seek = 255;

    uint8_t length_bucket = 0;
    uint8_t seek_bucket = no_seek;
    bool sequential = false;
};

class Collector {
public:
    // The settings must have passed check().
    explicit Collector(const Settings& settings);

    // Before any command. No time may be before the start, or go back.
    void set_start(Instant start) { start_ = start; }

    Placement arrive(const Arrival& arrival);
    // `error` is 0 or a positive errno.
    void complete(const Arrival& arrival, Placement placement, Instant time, int error);

    // Fills in the window, the histograms and the details.
    void describe(Snapshot& snapshot, Instant now) const;

private:
    struct Tally {
        __int128 sum = 0;
        int64_t min = INT64_MAX;
        int64_t max = INT64_MIN;
        std::array<uint64_t, Scale::most_buckets> counts{};

        uint8_t add(const Scale& scale, int64_t value);
        [[nodiscard]] Tally operator+(const Tally& other) const;
        [[nodiscard]] Histogram histogram(Metric metric, Direction direction) const;
    };

    // The metrics that depend on the commands before, for one direction.
    struct Sequence {
        bool begun = false;
        int64_t last_block = 0;
        Instant last_time;
        Tally seek;
        Tally outstanding;
        Tally interarrival;

        // Returns the seek distance's bucket.
        uint8_t add(int64_t first, int64_t last, Instant time, uint32_t others);
    };

    // The middle of a bucket is within 1/64 of any value in it.
    using Latencies = LogScale<5>;
    using HeatRow = std::array<uint64_t, heat_scale.buckets()>;

    bool add_closest(int64_t first, int64_t last);
    [[nodiscard]] std::vector<Histogram> histograms() const;
    [[nodiscard]] std::vector<Percentiles> percentiles() const;

    Instant start_;
    size_t window_;
    Counters counters_;
    std::array<Sequence, 3> sequences_;  // by Direction
    std::array<Tally, 2> lengths_;       // reads and writes; "all" is their sum
    std::array<Tally, 2> latencies_;
    Tally closest_;

    // The last blocks of recent commands, as a ring.
    size_t recent_count_ = 0;
    size_t newest_ = 0;
    // How far back each sequential command found its stream. With N streams, in any
    // order, that is N on average.
    uint64_t stream_ages_ = 0;
    std::array<int64_t, Settings::widest_window> recent_{};

    std::array<HeatRow, length_scale.buckets()> length_heat_{};
    std::array<HeatRow, seek_scale.buckets()> seek_heat_{};
    std::array<std::array<uint64_t, Latencies::buckets>, 2> fine_latencies_{};
    History history_;
    MissRatioEstimator miss_ratios_;
};

static_assert(sizeof(Collector) <= MiB / 2, "a reset holds two, and a disk may take 1 MiB");

}  // namespace vmfs::stats
