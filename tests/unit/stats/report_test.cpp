// SPDX-License-Identifier: GPL-2.0-or-later
#include <nlohmann/json.hpp>

#include "stats/bars.h"
#include "stats/findings.h"
#include "stats/html_report.h"
#include "stats/json.h"
#include "stats/prometheus.h"
#include "stats/spreadsheet.h"
#include "stats/vscsi_csv.h"
#include "unit/stats/rig.h"
#include "unit/test.h"

namespace vmfs::stats {
namespace {

Snapshot snapshot_after(const std::function<void(Rig&)>& work) {
    Snapshot snapshot;
    with_rig([&](Rig& rig) {
        work(rig);
        snapshot = rig.disk.snapshot();
    });
    return snapshot;
}

Snapshot busy_snapshot() {
    return snapshot_after([](Rig& rig) { rig.run_mixture(3000); });
}

std::string replaced(std::string text, std::string_view from, std::string_view to) {
    CHECK(text.find(from) != std::string::npos);
    for (size_t at = 0; (at = text.find(from, at)) != std::string::npos; at += to.size()) {
        text.replace(at, from.size(), to);
    }
    return text;
}

void check_has(const std::string& text, std::string_view part) {
    if (text.find(part) == std::string::npos) CHECK_EQ(text, part);
}

std::string findings_of(uint64_t length,
                        const std::function<uint64_t(sim::Random&, uint64_t)>& place) {
    sim::Random random(7);
    std::string text;
    const auto work = [&](Rig& rig) {
        for (uint64_t step = 0; step < 2000; step++)
            rig.run(Kind::read, place(random, step) * length, length);
    };
    for (const std::string& finding : findings(snapshot_after(work))) text += finding + "\n";
    return text;
}

Result<std::vector<Snapshot>> read_csv(const std::string& text) {
    return read_vscsi_csv(bytes_of(text));
}

}  // namespace

TEST(findings_tell_the_patterns_apart) {
    for (const uint64_t length : {512, 4096, 1 << 20}) {
        check_has(findings_of(length, [](auto&, uint64_t step) { return step; }),
                  "Sequential: 100%");
        check_has(findings_of(length, [](auto&, uint64_t step) { return 9999 - step; }),
                  "A reverse scan");
        check_has(findings_of(length, [](auto&, uint64_t) { return 7; }), "The same blocks again");
        check_has(findings_of(length, [](auto& random, uint64_t) { return random.below(1 << 24); }),
                  "Random");
        check_has(
            findings_of(length, [](auto&, uint64_t step) { return step % 2 * 99999 + step / 2; }),
            "Two interleaved sequential streams");
    }
    check_has(findings_of(4096,
                          [](auto& random, uint64_t step) {
                              return step % 2 ? step / 2 : random.below(1 << 24);
                          }),
              "Mixed locality: 50%");
}

TEST(streams_are_counted_in_any_order) {
    std::array<uint64_t, 3> next{0, 1 << 20, 2 << 20};
    check_has(findings_of(4096, [&](auto& random, uint64_t) { return next[random.below(3)]++; }),
              "Three interleaved");
    check_has(findings_of(4096, [&](auto&, uint64_t step) { return next[step / 8 % 2]++; }),
              "Two interleaved");
}

TEST(findings_see_a_log_among_random_reads) {
    const Snapshot snapshot = snapshot_after([](Rig& rig) {
        for (uint64_t step = 0; step < 100; step++) {
            rig.run(Kind::read, step * 37 % 100 * GiB, 4096);
            rig.run(Kind::write, TiB + step * 4096, 4096);
        }
    });
    CHECK_EQ(findings(snapshot).at(1), "Taken alone, the writes are sequential (100%).");
}

TEST(findings_size_the_flash) {
    check_has(findings_of(MiB, [](auto&, uint64_t step) { return step % 32; }),
              "32 MiB of flash would serve 98% of reads");
    check_has(findings_of(4096, [](auto&, uint64_t step) { return step; }),
              "would serve few reads");
}

TEST(findings_name_a_deep_slow_queue_and_errors) {
    const std::string text =
        draw_bars(snapshot_after([](Rig& rig) {
                      std::array<Ticket, 33> tickets{};
                      for (Ticket& ticket : tickets) ticket = rig.begin(Kind::write, 0, 128 * KiB);
                      rig.pass(40ms);
                      for (const Ticket& ticket : tickets)
                          rig.disk.end(ticket, &ticket == tickets.data() ? EIO : 0);
                  }),
                  "ioLength");
    for (const char* part :
         {"Failed commands: 1.", "Large commands: 100%", "Only writes", "A deep queue: 16",
          "Slow: 100%", " 81921..131072          33          33  ########################\n"}) {
        check_has(text, part);
    }
    CHECK(text.find("Seek distance") == std::string::npos);
}

TEST(json_comes_back_the_same_and_damage_is_named) {
    Snapshot snapshot = busy_snapshot();
    snapshot.trace = {"/a", TraceState::finishing, 1, 2, "full"};
    const std::string text = to_json_text(snapshot);
    const auto read = [](const std::string& json) {
        return from_json(nlohmann::ordered_json::parse(json));
    };
    CHECK(MUST(read(text)) == snapshot);
    CHECK_FAILS(read("7"), Code::corrupt, "node-name");
    CHECK_FAILS(read(replaced(text, "\"latency\"", "\"x\"")), Code::corrupt, "metric");
    CHECK_FAILS(read(replaced(text, "[512,", "[511,")), Code::corrupt, "limits");
    CHECK_FAILS(read(replaced(text, "\"count\":", "\"count\":1")), Code::corrupt, "add up");
    CHECK_FAILS(read(replaced(text, "\"pid\":", "\"pid\":-")), Code::corrupt, "pid");
}

TEST(a_csv_that_a_spreadsheet_saved_reads_like_the_original) {
    const std::string clean = write_vscsi_csv(busy_snapshot());
    std::string wide = "\xff\xfe";
    for (const char byte : replaced(clean, ",", "\t")) wide += {byte, '\0'};
    for (const std::string& saved :
         {clean, wide, "\xef\xbb\xbf" + replaced(clean, "\n", ",,,\r\n"),
          replaced(clean, "\n", "\r"),
          "sep=;\n" + replaced(replaced(clean, ",", ";"), "00000\n", "00.000,00\n"),
          "\"" + replaced(replaced(clean, ",", "\",\""), "\n", "\"\n\"") + "\"",
          "Disk report,2026\n\n" + replaced(clean, "\n", "\n,,\n"),
          "," + replaced(clean, "\n", "\n,"), replaced(clean, ",", " , "),
          replaced(clean, ",-500000\n", ",\"-500,000\"\n"),
          replaced(clean, ",100000\n", ",1.00E+05\n"), clean.substr(0, clean.size() - 1)}) {
        const auto snapshots = MUST(read_csv(saved));
        CHECK_EQ(snapshots.size(), 1);
        CHECK_EQ(write_vscsi_csv(snapshots[0]), clean);
    }
}

TEST(cells_hold_whole_numbers_or_nothing) {
    for (const char* cell : {"1234567", "1,234,567", "1.234.567,00", "1 234 567", "12,34,567",
                             "'1234567", "1.234567E+06", "1234567.0"}) {
        CHECK_EQ(whole_number(cell).value_or(0), 1234567);
    }
    CHECK(whole_number("(12)") == -12 && whole_number("\u221212") == -12 &&
          whole_number("1.000") == 1000);
    for (const char* cell : {"", "-", "1.5", "1,23", "0.000", "1234,567", "12x", "1e-1", "1e99",
                             "###", "--1", "9223372036854775808"}) {
        CHECK(!whole_number(cell));
    }
}

TEST(a_damaged_csv_gets_its_line_and_the_cause) {
    const std::string clean =
        write_vscsi_csv(snapshot_after([](Rig& rig) { rig.run(Kind::read, 0, 4096); }));
    CHECK_FAILS(read_csv("a,b\n1,2\n"), Code::unformatted, "vscsiStats -p all -c");
    CHECK_FAILS(read_csv("PK\3\4"), Code::unformatted, "save the sheet as CSV");
    CHECK_FAILS(read_csv(clean.substr(0, clean.find("0,1024"))), Code::corrupt,
                "line 7: the file is cut off");
    CHECK_FAILS(read_csv(replaced(clean, "0,1024\n", "")), Code::corrupt,
                "line 8: expected the bucket with limit 1024");
    CHECK_FAILS(read_csv(replaced(clean, "1,4096\n", "-1,4096\n")), Code::corrupt, "line 11: '-1'");
    CHECK_FAILS(read_csv(replaced(clean, "1,4096\n", "2,4096\n")), Code::corrupt,
                "add up to 2, but its count is 1");
    CHECK_FAILS(read_csv(replaced(clean, "mean,", "avg,")), Code::corrupt,
                "line 4: expected 'mean'");
    CHECK_FAILS(read_csv(replaced(clean, "of Read commands", "of things")), Code::corrupt,
                "line 25");
    CHECK_FAILS(read_csv(clean.substr(clean.find("min,"))), Code::corrupt,
                "line 1: this row belongs to no histogram");
}

TEST(a_csv_may_hold_several_disks_and_samples) {
    Snapshot other = busy_snapshot();
    const std::string first = write_vscsi_csv(other);
    other.identity = {"", 4411, 8193};
    other.window = 64;
    const auto snapshots = MUST(read_csv(first + write_vscsi_csv(other) + first));
    CHECK_EQ(snapshots.size(), 3);
    CHECK(snapshots[1].identity == other.identity && snapshots[1].window == 64 &&
          snapshots[0] == snapshots[2]);
}

TEST(names_stay_text_in_every_format) {
    Snapshot snapshot = busy_snapshot();
    snapshot.identity.node = "=a,\"b\";<script>\\";
    snapshot.vm = "</title>&\n\x1b[2J";
    snapshot.source = "<img src=x>\xff";
    snapshot.trace = {.file = "<i>", .error = "<u>"};

    const std::string csv = write_vscsi_csv(snapshot);
    check_has(csv, "handleID,\"8192 (=a,\"\"b\"\";<script>\\)\"\n");
    CHECK_EQ(MUST(read_csv(csv))[0].identity.node, snapshot.identity.node);

    const std::string page = write_html_report(std::vector{snapshot, snapshot});
    for (const char* tag :
         {"<script", "<img", "<i>", "<u>", "</title>&", "\x1b", "\xff", "nan,", "inf,"}) {
        CHECK(page.find(tag) == std::string::npos);
    }
    check_has(page, "&#60;script&#62;");
    check_has(MUST(write_prometheus({&snapshot, 1})),
              "scsi_stats_enabled{source=\"<img src=x>\\\\xff\",vm=\"</title>&\\n\x1b[2J\","
              "node=\"=a,\\\"b\\\";<script>\\\\\"} 1\n");
    CHECK(draw_bars(snapshot, "all").find('\x1b') == std::string::npos);
    CHECK_FAILS(write_prometheus(std::vector{snapshot, snapshot}), Code::invalid, "twice");
}

TEST(a_disk_without_commands_gets_a_report_without_charts) {
    const std::string page = write_html_report(std::vector{snapshot_after([](Rig&) {})});
    check_has(page, "Too few reads and writes");
    CHECK(page.find("<svg") == std::string::npos);
}

}  // namespace vmfs::stats
