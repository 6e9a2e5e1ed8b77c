// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/sync.h"
#include "unit/esxi/rig.h"

namespace vmfs::esxi::testing {
namespace {

constexpr build::HostPlan esx1{1};
constexpr build::HostPlan esx2{2};

Volume& with_disk(Rig& rig) {
    rig.builder.add_text("/disk", "data", {Shape::blocks});
    return rig.open();
}

// Keeps a host's heartbeat going while `body` runs, and returns how long that took.
Duration while_beating(Rig& rig, build::HostPlan host, Duration period, const Job& body) {
    rig.builder.beat(host, 1);
    Event done(rig.runtime);
    TaskGroup heart(rig.runtime, 1);
    MUST(heart.start([&]() -> Result<> {
        for (uint64_t uptime = 2; !done.wait(rig.runtime.now() + period); ++uptime) {
            rig.builder.beat(host, uptime);
        }
        return {};
    }));
    const Instant start = rig.runtime.now();
    body();
    done.set();
    return rig.runtime.now() - start;
}

void check_stopped_by(const RigTest& change, std::string_view words) {
    on_both_versions([&](Rig& rig) {
        const auto file = MUST(with_disk(rig).open_file("/disk"));
        CHECK_EQ(MUST(read_text(*file, 0, 4)), "data");
        const SparseStore before = *rig.luns[0];
        change(rig);
        CHECK_FAILS(read_text(*file, 0, 4), Code::stale, words);
        *rig.luns[0] = before;
        CHECK_FAILS(read_text(*file, 0, 4), Code::stale, words);
        CHECK_FAILS(file->describe(0, 4), Code::stale, words);
    });
}

}  // namespace

TEST(a_file_that_a_live_host_writes_is_refused_at_its_next_heartbeat) {
    on_both_versions([](Rig& rig) {
        Volume& volume = with_disk(rig);
        rig.builder.set_lock("/disk", 1, {esx1});
        const Duration took = while_beating(rig, esx1, 3s, [&] {
            CHECK_FAILS(volume.open_file("/disk"), Code::locked,
                        "host 192.0.2.1 (MAC 02:00:00:00:00:01), which is alive");
        });
        CHECK(took < 4s);
    });
}

TEST(a_slow_host_is_alive_and_a_silent_one_is_dead) {
    on_both_versions([](Rig& rig) {
        Volume& volume = with_disk(rig);
        rig.builder.set_lock("/disk", 3, {esx1, esx2});
        rig.builder.beat(esx2, 5);
        const Duration took = while_beating(rig, esx1, 16s, [&] {
            CHECK_FAILS(volume.open_file("/disk"), Code::locked,
                        "is alive, and ESXi host 192.0.2.2 (MAC 02:00:00:00:00:02), which is dead");
        });
        CHECK(took < 18s);
    });
}

TEST(a_holder_that_has_lost_its_slot_is_dead_at_once) {
    on_both_versions([](Rig& rig) {
        Volume& volume = with_disk(rig);
        rig.builder.set_lock("/disk", 1, {esx1});
        const Duration took = while_beating(rig, {.number = 1, .generation = 8}, 3s, [&] {
            CHECK_FAILS(volume.open_file("/disk"), Code::locked, "which is dead");
        });
        CHECK(took < 1s);
        rig.builder.poke<uint64_t>(rig.builder.lock_of("/disk") + 0x0c, 12345);
        CHECK_FAILS(volume.open_file("/disk"), Code::locked, "has no heartbeat slot");
    });
}

TEST(force_reads_a_held_file_until_its_journal_is_replayed) {
    on_both_versions([](Rig& rig) {
        Volume& volume = with_disk(rig);
        rig.builder.set_lock("/disk", 1, {esx1});
        const auto file = MUST(volume.open_file("/disk", {.force = true}));
        rig.builder.poke<uint32_t>(rig.builder.metadata_of("/disk") + 0x34, 1);
        CHECK_EQ(MUST(read_text(*file, 0, 4)), "data");
        rig.builder.set_lock("/disk", 0, {});
        CHECK_FAILS(read_text(*file, 0, 4), Code::stale, "released");
    });
}

TEST(the_disk_under_a_snapshot_reads_while_other_readers_come_and_go) {
    on_both_versions([](Rig& rig) {
        Volume& volume = with_disk(rig);
        rig.builder.set_lock("/disk", 2, {esx1});
        rig.builder.beat(esx1, 1);
        const auto file = MUST(volume.open_file("/disk"));
        CHECK_EQ(MUST(volume.stat("/disk")).holders.at(0).address, "192.0.2.1");
        using Holders = std::vector<build::HostPlan>;
        for (const Holders& holders : {Holders{esx1, esx2}, Holders{}, Holders{esx2}}) {
            rig.builder.set_lock("/disk", holders.empty() ? 0 : 2, holders);
            rig.builder.poke<uint32_t>(rig.builder.metadata_of("/disk") + 0x34, holders.size());
            CHECK_EQ(MUST(read_text(*file, 0, 4)), "data");
        }
    });
}

TEST(reading_stops_for_good_when_a_host_takes_the_lock) {
    check_stopped_by(
        [](Rig& rig) {
            rig.builder.beat(esx2, 1);
            rig.builder.set_lock("/disk", 1, {esx2});
        },
        "host 192.0.2.2");
}

TEST(reading_stops_when_a_host_has_held_the_lock_in_between) {
    check_stopped_by(
        [](Rig& rig) {
            rig.builder.set_lock("/disk", 1, {esx2});
            rig.builder.set_lock("/disk", 0, {});
        },
        "locked and unlocked");
}

TEST(reading_stops_when_the_descriptor_changes) {
    const auto poke = [](uint64_t field) {
        return [=](Rig& rig) {
            rig.builder.poke<uint8_t>(rig.builder.metadata_of("/disk") + field, 0xfe);
        };
    };
    check_stopped_by(poke(0x04), "deleted");
    check_stopped_by(poke(0x0c), "is gone");
    check_stopped_by(poke(0x14), "rewritten");
    check_stopped_by(poke(0x2c), "rewritten");
    check_stopped_by(
        [](Rig& rig) { rig.builder.poke<uint32_t>(rig.builder.addresses_of("/disk"), 0); },
        "rewritten");
}

TEST(no_read_returns_a_byte_written_after_the_lock_was_taken) {
    on_volume({.version = 5}, [](Rig& rig) {
        Volume& volume = with_disk(rig);
        for (unsigned round = 0; round < 200; ++round) {
            const auto file = MUST(volume.open_file("/disk"));
            TaskGroup readers(rig.runtime, 4);
            for (unsigned reader = 0; reader < 4; ++reader) {
                MUST(readers.start([&]() -> Result<> {
                    while (TRY(read_text(*file, 0, 1)) == "d") {
                    }
                    return fail(Code::corrupt, "it read the host's byte");
                }));
            }
            rig.runtime.sleep(rig.runtime.jittered(20ms));
            rig.builder.set_lock("/disk", 1, {esx1});
            rig.builder.poke<uint8_t>(rig.builder.content_of("/disk"), 'X');
            CHECK_FAILS(readers.wait(), Code::stale, "locked it for writing");
            rig.builder.poke<uint8_t>(rig.builder.content_of("/disk"), 'd');
            rig.builder.set_lock("/disk", 0, {});
        }
    });
}

TEST(requests_side_by_side_share_their_looks_at_the_descriptor) {
    on_volume({}, [](Rig& rig) {
        const auto file = MUST(with_disk(rig).open_file("/disk"));
        rig.watched[0]->reads = 0;
        MUST(for_each_parallel(rig.runtime, 64, 64, [&](size_t) -> Result<> {
            TRY(read_text(*file, 0, 4));
            return {};
        }));
        CHECK(rig.watched[0]->reads <= 64 + 3);
    });
}

TEST(a_failed_device_read_does_not_end_the_file) {
    on_volume({}, [](Rig& rig) {
        rig.builder.add_text("/resident", "data");
        const auto file = MUST(rig.open().open_file("/resident"));
        rig.watched[0]->failing = true;
        CHECK_FAILS(read_text(*file, 0, 4), Code::io, "/resident: medium error");
        rig.watched[0]->failing = false;
        CHECK_EQ(MUST(read_text(*file, 0, 4)), "data");
    });
}

TEST(hosts_are_listed_with_their_journals) {
    on_both_versions([](Rig& rig) {
        Volume& volume = rig.open();
        CHECK(MUST(volume.hosts(Volume::Watch::yes)).empty());
        const build::HostPlan last{rig.six ? 1023U : 2047U};
        rig.builder.beat(last, 1);
        rig.builder.give_journal(esx1, false);
        rig.builder.give_journal(last, true);
        while_beating(rig, esx1, 3s, [&] {
            CHECK_EQ(MUST(volume.hosts(Volume::Watch::no)).at(0).liveness, Liveness::unknown);
            const auto hosts = MUST(volume.hosts(Volume::Watch::yes));
            CHECK_EQ(hosts.size(), 2);
            CHECK(hosts[0].liveness == Liveness::alive && hosts[1].liveness == Liveness::dead);
            CHECK(hosts[0].journal_waiting == (rig.six ? std::optional(false) : std::nullopt));
            CHECK(hosts[1].journal_waiting == (rig.six ? std::optional(true) : std::nullopt));
        });
    });
}

}  // namespace vmfs::esxi::testing
