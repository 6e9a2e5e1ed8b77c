// SPDX-License-Identifier: GPL-2.0-or-later
#include <thread>

#include "base/standalone.h"
#include "unit/stats/rig.h"
#include "unit/test.h"

namespace vmfs::stats {
namespace {

// "bucket:count" for each bucket that is not empty, by its limit or "over".
std::string filled(const Histogram& histogram) {
    const auto limits = scale_of(histogram.metric).limits();
    std::string text;
    for (size_t bucket = 0; bucket < histogram.counts.size(); bucket++) {
        if (histogram.counts[bucket] == 0) continue;
        text += fmt::format("{}{}:{}", text.empty() ? "" : " ",
                            bucket < limits.size() ? std::to_string(limits[bucket]) : "over",
                            histogram.counts[bucket]);
    }
    return text;
}

// `produce` must put just its value into the metric's histograms.
void check_every_edge(Metric metric, const std::vector<int64_t>& limits,
                      const std::function<void(Rig&, Kind, int64_t)>& produce) {
    with_rig([&](Rig& rig) {
        for (size_t index = 0; index < 2 * limits.size(); index++) {
            const int64_t value = limits[index / 2] + static_cast<int64_t>(index % 2);
            const size_t bucket = (index + 1) / 2;
            const bool reads = index / 2 % 2 == 0;
            rig.disk.reset();
            produce(rig, reads ? Kind::read : Kind::write, value);
            const Histogram all = rig.histogram(metric);
            CHECK_EQ(filled(all),
                     (bucket < limits.size() ? std::to_string(limits[bucket]) : "over") + ":1");
            CHECK(all.count == 1 && all.min == value && all.max == value && all.mean == value);
            if (metric == Metric::seek_closest) continue;
            CHECK_EQ(filled(rig.histogram(metric, reads ? Direction::read : Direction::write)),
                     filled(all));
            CHECK_EQ(rig.histogram(metric, reads ? Direction::write : Direction::read).count, 0);
        }
    });
}

const std::vector<int64_t> time_edges{1, 10, 100, 500, 1000, 5000, 15000, 30000, 50000, 100000};

}  // namespace

TEST(lengths_land_right_at_every_edge) {
    check_every_edge(Metric::io_length,
                     {512, 1024, 2048, 4095, 4096, 8191, 8192, 16383, 16384, 32768, 49152, 65535,
                      65536, 81920, 131072, 262144, 524288},
                     [](Rig& rig, Kind kind, int64_t value) { rig.run(kind, 0, value); });
}

TEST(seek_distances_land_right_at_every_edge) {
    for (const Metric metric : {Metric::seek_distance, Metric::seek_closest}) {
        check_every_edge(metric, {-500000, -100000, -50000, -10000, -5000,  -1000, -500, -128, -64,
                                  -32,     -16,     -8,     -6,     -4,     -2,    -1,   0,    1,
                                  2,       4,       6,      8,      16,     32,    64,   128,  500,
                                  1000,    5000,    10000,  50000,  100000, 500000},
                         [](Rig& rig, Kind kind, int64_t value) {
                             rig.run(kind, 999993 * logical_block, 4096);  // to block 1000000
                             rig.run(kind, (1000000 + value) * logical_block, 512);
                         });
    }
}

TEST(latencies_land_right_at_every_edge) {
    check_every_edge(Metric::latency, time_edges, [](Rig& rig, Kind kind, int64_t value) {
        rig.run(kind, 0, 512, value * 1us + 999ns);
    });
}

TEST(interarrival_times_land_right_at_every_edge) {
    check_every_edge(Metric::interarrival, time_edges, [](Rig& rig, Kind kind, int64_t value) {
        rig.run(kind, 0, 512, value * 1us);
        rig.run(kind, 0, 512);
    });
}

TEST(outstanding_counts_land_right_at_every_edge) {
    check_every_edge(Metric::outstanding, {1, 2, 4, 6, 8, 12, 16, 20, 24, 28, 32, 64},
                     [](Rig& rig, Kind kind, int64_t value) {
                         std::vector<Ticket> others(value);
                         for (Ticket& other : others) other = rig.begin(kind, 0, 512);
                         rig.disk.reset();
                         rig.run(kind, 0, 512);
                         for (const Ticket& other : others) rig.disk.end(other, 0);
                     });
}

TEST(the_bucket_table_agrees_with_a_plain_search) {
    sim::Random random(1);
    for (const Scale* scale :
         {&length_scale, &seek_scale, &outstanding_scale, &time_scale, &heat_scale}) {
        std::vector<int64_t> values{INT64_MIN, INT64_MAX};
        for (int64_t value = -3000; value < 3000; value++) values.push_back(value);
        for (int round = 0; round < 9000; round++)
            values.push_back(static_cast<int64_t>(random.next()) >> random.below(64));
        for (const int64_t value : values) {
            CHECK_EQ(scale->bucket(value),
                     std::ranges::lower_bound(scale->limits(), value) - scale->limits().begin());
        }
    }
}

TEST(each_direction_looks_only_at_itself) {
    with_rig([](Rig& rig) {
        const Ticket first_read = rig.begin(Kind::read, 0, 4096);
        rig.pass(7us);
        const Ticket first_write = rig.begin(Kind::write, GiB, 8192);
        rig.pass(200us);
        rig.run(Kind::read, 4096, 4096, 50us);
        rig.disk.end(first_read, 0);
        rig.disk.end(first_write, 0);
        rig.run(Kind::write, GiB + 8192, 512);

        const Histogram seeks = rig.histogram(Metric::seek_distance);
        CHECK_EQ(filled(seeks), "-500000:1 over:2");
        CHECK(seeks.min == -2097159 && seeks.max == 2097153 && seeks.mean == 699046);
        CHECK_EQ(filled(rig.histogram(Metric::seek_distance, Direction::read)), "1:1");
        CHECK_EQ(filled(rig.histogram(Metric::seek_distance, Direction::write)), "1:1");
        CHECK_EQ(filled(rig.histogram(Metric::seek_closest)), "1:2 over:1");
        CHECK_EQ(filled(rig.histogram(Metric::outstanding)), "1:3 2:1");
        CHECK_EQ(rig.histogram(Metric::outstanding, Direction::read).max, 1);
        CHECK_EQ(rig.histogram(Metric::outstanding, Direction::write).max, 0);
        CHECK_EQ(filled(rig.histogram(Metric::interarrival)), "10:1 100:1 500:1");
        CHECK_EQ(rig.histogram(Metric::interarrival, Direction::read).mean, 207);
        CHECK_EQ(rig.histogram(Metric::interarrival, Direction::write).mean, 250);
        CHECK_EQ(filled(rig.histogram(Metric::latency)), "1:1 100:1 500:2");
        CHECK_EQ(rig.histogram(Metric::io_length).mean, 4224);
    });
}

TEST(the_window_sees_exactly_its_number_of_streams) {
    for (const uint64_t window : {1, 3, 16, 256}) {
        for (const uint64_t streams : {window, window + 1}) {
            with_rig(
                [&](Rig& rig) {
                    for (uint64_t step = 0; step < 4 * streams; step++) {
                        rig.run(Kind::read, step % streams * GiB + step / streams * 4096, 4096);
                    }
                    CHECK_EQ(rig.histogram(Metric::seek_closest).counts[seek_scale.bucket(1)],
                             streams == window ? 3 * streams : 0);
                },
                {.window = window});
        }
    }
}

TEST(the_closest_distance_keeps_its_sign_and_prefers_forwards) {
    for (const auto& [block, wanted] :
         {std::pair(50, -50), {100, 0}, {149, 49}, {150, 50}, {151, -49}, {300, 100}}) {
        with_rig([block = block, wanted = wanted](Rig& rig) {
            rig.run(Kind::read, 100 * logical_block, 512);
            rig.run(Kind::read, 200 * logical_block, 512);
            rig.run(Kind::read, block * logical_block, 512);
            CHECK_EQ(rig.histogram(Metric::seek_closest).min, wanted);
        });
    }
}

TEST(seeks_across_the_largest_disk_do_not_overflow_the_mean) {
    with_rig([](Rig& rig) {
        for (uint64_t step = 0; step < 4001; step++) {
            rig.run(Kind::read, step % 2 * (largest_disk - 1023), 512);
        }
        const Histogram seeks = rig.histogram(Metric::seek_distance);
        CHECK(seeks.max == (int64_t{1} << 54) - 2 && seeks.min == -seeks.max && seeks.mean == 0);
    });
}

TEST(flushes_discards_zero_writes_and_errors_are_counted_apart) {
    with_rig([](Rig& rig) {
        rig.run(Kind::write, 0, 512);
        const Ticket flush = rig.begin(Kind::flush, 0, 0);
        rig.run(Kind::discard, GiB, 8 * GiB, 1ms);
        rig.run(Kind::zero_write, GiB, MiB, 1ms, ENOSPC);
        rig.run(Kind::write, 512, 512, 1s, EIO);
        rig.disk.end(flush, 0);
        CHECK(rig.details().counters == Counters{{0, 2, 1, 1, 1}, {0, 1024, 0, 8 * GiB, MiB}, 2});
        CHECK_EQ(filled(rig.histogram(Metric::io_length)), "512:2");
        CHECK_EQ(filled(rig.histogram(Metric::seek_distance)), "1:1");
        CHECK_EQ(filled(rig.histogram(Metric::latency)), "1:1");
        CHECK_EQ(rig.histogram(Metric::outstanding).max, 0);
    });
}

TEST(stop_keeps_the_counts_and_reset_forgets_commands_in_flight) {
    with_rig([](Rig& rig) {
        const Ticket across_stop = rig.begin(Kind::read, 0, 512);
        rig.pass(3s);
        rig.disk.stop();
        rig.disk.end(across_stop, 0);
        const Ticket while_stopped = rig.begin(Kind::read, 0, 512);
        rig.pass(3s);
        CHECK_EQ(rig.details().elapsed_ns, 3'000'000'000);
        rig.disk.start();
        rig.disk.end(while_stopped, 0);
        const Ticket across_reset = rig.begin(Kind::read, 0, 512);
        CHECK_EQ(rig.histogram(Metric::io_length).count, 2);
        CHECK_EQ(rig.histogram(Metric::outstanding).max, 0);

        rig.disk.reset();
        rig.disk.end(across_reset, 0);
        CHECK_EQ(rig.histogram(Metric::latency).count, 0);
        CHECK(rig.disk.snapshot().memory_bytes < MiB / 2);
        rig.disk.stop();
        rig.disk.reset();
        CHECK_EQ(rig.disk.snapshot().memory_bytes, 0);
        CHECK_EQ(rig.disk.snapshot().histograms.size(), 16);
    });
}

TEST(counts_are_exact_across_threads) {
    constexpr uint64_t each = 20000;
    StandaloneRuntime runtime;
    Rig rig(runtime);
    {
        std::array<std::jthread, 4> threads;
        for (size_t index = 0; index < threads.size(); index++) {
            threads[index] = std::jthread([&rig, index] {
                for (uint64_t step = 0; step < each; step++)
                    rig.run(static_cast<Kind>(index % 2), step * 4096, 4096);
            });
        }
        for (int look = 0; look < 20; look++) MUST(rig.histogram(Metric::latency).check());
    }
    CHECK_EQ(rig.histogram(Metric::latency, Direction::write).count, 2 * each);
    CHECK_EQ(rig.histogram(Metric::seek_closest).count, 4 * each - 1);
    CHECK(rig.histogram(Metric::outstanding).max <= 3 &&
          rig.histogram(Metric::interarrival).min >= 0);
}

TEST(percentiles_are_within_two_percent_from_nanoseconds_to_seconds) {
    for (const Duration typical : {40ns, 9000ns, 130'000ns, 7'000'000ns, 2'000'000'000ns}) {
        with_rig([&](Rig& rig) {
            sim::Random random(typical.count());
            std::vector<int64_t> all;
            for (int index = 0; index < 3000; index++) {
                const Duration latency =
                    random.between(typical / 2, typical * (random.one_in(30) ? 40 : 2));
                rig.run(Kind::read, 0, 512, latency);
                all.push_back(latency.count());
            }
            std::ranges::sort(all);
            const Details details = rig.details();
            CHECK_EQ(details.percentiles.size(), 2);
            const Percentiles& got = details.percentiles[1];
            for (const auto& [value, rank] :
                 {std::pair(got.p50_ns, 1500), {got.p99_ns, 2970}, {got.p999_ns, 2997}}) {
                CHECK(std::abs(static_cast<int64_t>(value) - all[rank - 1]) * 64 <= all[rank - 1]);
            }
        });
    }
}

TEST(heat_maps_pair_each_command_with_its_own_latency) {
    with_rig([](Rig& rig) {
        const Ticket slow = rig.begin(Kind::read, 0, MiB);
        rig.run(Kind::write, MiB, 4096, 100us);
        rig.pass(3ms);
        rig.disk.end(slow, 0);
        const auto maps = rig.details().heat_maps;
        std::vector<uint64_t> lengths(size_t{18} * 22);
        std::vector<uint64_t> seeks(size_t{34} * 22);
        lengths[17 * 22 + 12] = lengths[4 * 22 + 7] = seeks[17 * 22 + 7] = 1;
        CHECK(maps[0].counts == lengths && maps[1].counts == seeks);
    });
}

TEST(history_stays_bounded_and_loses_nothing) {
    with_rig([](Rig& rig) {
        rig.run(Kind::read, 0, 512, 999ms);
        rig.run(Kind::write, 512, 4096, 1ms);
        rig.pass(254s);
        Details details = rig.details();
        CHECK(details.history.size() == 256 && details.interval_ns == 1'000'000'000);
        CHECK(details.history[1] == Interval{{0, 1}, {0, 4096}, 1, 1'000'000, 1'000'000});

        rig.pass(10h);
        rig.run(Kind::read, 0, 512);
        details = rig.details();
        CHECK(details.history.size() == 142 && details.interval_ns == 256'000'000'000);
        CHECK(details.history[0] == Interval{{1, 1}, {512, 4096}, 1, 1'000'000'000, 999'000'000});
        CHECK_EQ(details.history.back().commands[0], 1);
    });
}

TEST(settings_out_of_range_are_refused) {
    CHECK_FAILS(Settings{.window = 0}.check(), Code::invalid, "window");
    CHECK_FAILS(Settings{.window = 257}.check(), Code::invalid, "1 to 256");
    CHECK_FAILS(Settings{.history_interval_ms = 0}.check(), Code::invalid, "history-interval-ms");
    CHECK_FAILS(Settings{.cache_block_size = 5000}.check(), Code::invalid, "power of two");
    CHECK_FAILS(check_trace_buffer(4095), Code::invalid, "buffer-size");
}

TEST(passed_through_commands_are_decoded_from_their_cdb) {
    const auto decoded = [](std::vector<uint8_t> cdb, uint64_t data) {
        return decode_cdb(cdb, data);
    };
    CHECK(decoded({0x08, 0xe1, 0, 2, 0, 0}, 128 * KiB) ==
          Command{Kind::read, 0x10002 * logical_block, 128 * KiB});
    CHECK(decoded({0x2a, 0, 0, 0, 1, 0, 0, 0, 2, 0}, 8192) == Command{Kind::write, MiB, 8192});
    CHECK(decoded({0xa8, 0, 0, 0, 0, 3, 0, 0, 0, 1, 0, 0}, 2048) ==
          Command{Kind::read, 6144, 2048});
    CHECK(decoded({0x8a, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0}, 512) ==
          Command{Kind::write, 2 * TiB, 512});
    CHECK(decoded({0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0}, 0) == Command{Kind::flush});
    CHECK(!decoded({0x88, 0, 0xff, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0}, 512));
    CHECK(!decoded({0x28, 0, 0, 0, 0, 0, 0, 0, 0, 0}, 512));
    CHECK(!decoded({0x28, 0, 0}, 512));
    CHECK(!decoded({0x12, 0, 0, 0, 36, 0}, 36));
}

}  // namespace vmfs::stats
