// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/trace_reader.h"
#include "unit/stats/rig.h"
#include "unit/test.h"

namespace vmfs::stats {
namespace {

Result<Snapshot> replayed(TraceFile::State file) {
    TraceFile store(file);
    return replay_trace(store);
}

// A read that outlasts a failed write, then one of each other kind, and one that never ends.
TraceFile::State small_trace() {
    TraceFile::State file;
    with_rig([&](Rig& rig) {
        rig.trace_to(file);
        rig.pass(5us);
        const Ticket read = rig.begin(Kind::read, 4096, 512);
        rig.run(Kind::write, 8 * TiB, 8192, 20us, ENOSPC);
        rig.run(Kind::flush, 0, 0, 1us);
        rig.disk.end(read, 0);
        rig.run(Kind::discard, 0, 8 * GiB, 1us);
        rig.run(Kind::zero_write, 512, 1024, 1us);
        const Ticket unfinished = rig.begin(Kind::read, 0, 512);
        rig.disk.stop();
        rig.disk.end(unfinished, 0);
    });
    return file;
}

}  // namespace

TEST(a_replayed_trace_equals_the_live_statistics) {
    TraceFile::State file;
    with_rig(
        [&](Rig& rig) {
            rig.run_mixture(100);
            const Ticket earlier = rig.begin(Kind::read, 0, 512);
            rig.trace_to(file);
            rig.run_mixture(3000, 2);
            rig.disk.end(earlier, 0);
            rig.run_mixture(7000, 3);
            rig.disk.stop();

            const Snapshot live = rig.disk.snapshot();
            const Snapshot rebuilt = MUST(replayed(file));
            CHECK(live.trace == TraceStatus{"t", TraceState::finished, 10000, 0, ""});
            CHECK(rebuilt.trace == TraceStatus{"", TraceState::finished, 10000, 0, ""});
            CHECK(rebuilt.identity == live.identity && rebuilt.window == 5);
            CHECK(rebuilt.histograms == live.histograms && rebuilt.details == live.details);
            CHECK(live.details.value().counters.errors > 0);
        },
        {5, 10, 8192});
}

TEST(a_slow_file_drops_whole_commands_and_delays_none) {
    TraceFile::State file{.delay = 500ms};
    with_rig([&](Rig& rig) {
        rig.trace_to(file, 4 * KiB);
        const Instant start = rig.runtime.now();
        for (int index = 0; index < 3000; index++) rig.run(Kind::read, 0, 512, 1ms);
        CHECK(rig.runtime.now() - start == 3s);
        rig.disk.stop_trace();
        rig.pass(5s);

        const TraceStatus status = rig.disk.snapshot().trace.value();
        CHECK(status.dropped > 0 && status.recorded > 0 &&
              status.dropped + status.recorded == 3000);
        const Snapshot rebuilt = MUST(replayed(file));
        CHECK_EQ(rebuilt.trace.value().dropped, status.dropped);
        CHECK_EQ(rebuilt.find(Metric::io_length)->count, status.recorded);
        CHECK_EQ(rebuilt.find(Metric::latency)->count, status.recorded);
        CHECK_EQ(rig.histogram(Metric::latency).count, 3000);
    });
}

TEST(a_full_disk_drops_commands_and_the_trace_goes_on_when_there_is_room) {
    for (const uint64_t capacity : {0, 50001}) {
        TraceFile::State file{.capacity = capacity};
        with_rig([&](Rig& rig) {
            rig.trace_to(file);
            rig.run_mixture(2000);
            file.capacity = UINT64_MAX;
            rig.run_mixture(1000);
            rig.disk.stop_trace();

            const TraceStatus status = rig.disk.snapshot().trace.value();
            CHECK_EQ(status.error, "the disk is full");
            CHECK(status.dropped > 0 && status.recorded >= 1000 &&
                  status.dropped + status.recorded == 3000);
            const TraceStatus read = MUST(replayed(file)).trace.value();
            CHECK(read.recorded == status.recorded && read.dropped == status.dropped);
        });
    }
}

TEST(stopping_a_trace_on_a_hung_disk_waits_only_so_long) {
    TraceFile::State file{.delay = 1h};
    with_rig([&](Rig& rig) {
        rig.trace_to(file);
        CHECK_FAILS(rig.disk.can_start_trace(), Code::exists, "still writing");
        const Instant start = rig.runtime.now();
        rig.disk.stop_trace();
        CHECK_EQ((rig.runtime.now() - start) / 1us, 2'000'000);
        CHECK_EQ(rig.disk.snapshot().trace.value().state, TraceState::finishing);
        CHECK_FAILS(rig.disk.can_start_trace(), Code::exists, "still writing");
    });
    CHECK_EQ(file.bytes.size(), trace_header_size + trace_record_size);
}

TEST(a_command_of_an_earlier_trace_stays_out_of_the_next) {
    TraceFile::State first;
    TraceFile::State second;
    with_rig([&](Rig& rig) {
        rig.trace_to(first);
        const Ticket old = rig.begin(Kind::read, 0, 512);
        rig.disk.stop_trace();
        rig.trace_to(second, 4 * KiB, false);
        rig.disk.end(old, 0);
        rig.disk.stop_trace();
        CHECK_EQ(MUST(replayed(second)).trace.value().recorded, 0);
        CHECK_EQ(rig.histogram(Metric::latency).count, 1);
    });
}

TEST(a_trace_cut_anywhere_reads_up_to_the_cut) {
    const TraceFile::State whole = small_trace();
    const std::array<uint64_t, 12> completed{0, 0, 0, 1, 1, 2, 3, 3, 4, 4, 5, 5};
    for (size_t size = trace_magic.size(); size < whole.bytes.size(); size += 3) {
        TraceFile::State cut = whole;
        cut.bytes.resize(size);
        if (size < trace_header_size) {
            CHECK_FAILS(replayed(cut), Code::corrupt, "inside its header");
            continue;
        }
        const TraceStatus status = MUST(replayed(cut)).trace.value();
        CHECK_EQ(status.recorded, completed.at((size - trace_header_size) / trace_record_size));
        CHECK_EQ(status.error, "the trace is cut off or still running");
    }
}

TEST(zeros_that_a_crash_left_at_the_end_are_a_cut) {
    for (const auto& [kept, recorded] : {std::pair(248, 1), {512, 4}}) {
        TraceFile::State file = small_trace();
        file.bytes.resize(kept);
        file.bytes.resize(4096);
        CHECK_EQ(MUST(replayed(file)).trace.value().recorded, recorded);
        file.bytes.back() = 1;
        CHECK_FAILS(replayed(file), Code::corrupt, "is damaged");
    }
}

TEST(any_damaged_byte_of_a_trace_is_noticed) {
    const TraceFile::State whole = small_trace();
    for (size_t at = 0; at < whole.bytes.size(); at++) {
        TraceFile::State damaged = whole;
        damaged.bytes[at] ^= 0x10;
        if (at < 8) {
            CHECK_FAILS(replayed(damaged), Code::unformatted, "not a scsi-stats trace");
        } else if (at < 12) {
            CHECK_FAILS(replayed(damaged), Code::unsupported, "reads version 1");
        } else {
            CHECK_FAILS(replayed(damaged), Code::corrupt,
                        at < 128 ? "header" : fmt::format("at byte {}", at - (at - 128) % 40));
        }
    }
}

TEST(well_sealed_nonsense_is_refused) {
    const auto with = [](size_t index, const TraceRecord& record) {
        TraceFile::State file = small_trace();
        encode(record,
               Bytes(file.bytes)
                   .subspan(trace_header_size + index * trace_record_size, trace_record_size));
        return replayed(file);
    };
    CHECK_FAILS(with(0, {.length = TiB}), Code::corrupt, "no command has");
    CHECK_FAILS(with(0, {.offset = UINT64_MAX, .length = 1}), Code::corrupt, "no command has");
    CHECK_FAILS(with(0, {.time = -1ns}), Code::corrupt, "negative");
    CHECK_FAILS(with(3, {.time = 1ns}), Code::corrupt, "goes back");
    CHECK_FAILS(with(0, {.type = TraceRecord::Type::end}), Code::corrupt, "after the end");
}

TEST(a_trace_converts_to_csv_in_order_of_arrival) {
    TraceFile::State file = small_trace();
    TraceFile store(file);
    std::string text;
    MUST(export_csv(store, [&](std::string_view part) { text += part; }));
    CHECK_EQ(text,
             "time_ns,kind,offset,length,outstanding,latency_ns,errno\n"
             "5000,read,4096,512,0,21000,0\n"
             "5000,write,8796093022208,8192,1,20000,28\n"
             "25000,flush,0,0,1,1000,0\n"
             "26000,discard,0,8589934592,0,1000,0\n"
             "27000,zero-write,512,1024,0,1000,0\n"
             "28000,read,0,512,0,,\n");
}

TEST(a_trace_converts_to_a_fio_log) {
    TraceFile::State file = small_trace();
    TraceFile store(file);
    std::string text;
    const TextSink sink = [&](std::string_view part) { text += part; };
    CHECK_FAILS(export_fio(store, "a b", sink), Code::invalid, "without spaces");
    CHECK_FAILS(export_fio(store, "a\nb", sink), Code::invalid, "a\\x0ab");
    MUST(export_fio(store, "d", sink));
    CHECK_EQ(text,
             "fio version 3 iolog\n0 d add\n0 d open\n5 d read 4096 512\n"
             "5 d write 8796093022208 8192\n25 d sync 0 0\n26 d trim 0 2147483648\n"
             "27 d trim 512 1024\n28 d read 0 512\n28 d close\n");
}

}  // namespace vmfs::stats
