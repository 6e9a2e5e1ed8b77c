// SPDX-License-Identifier: GPL-2.0-or-later
// What an array does in its working life.
#include "lun/reservations.h"
#include "lun/unflushed_writes.h"
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

static std::unique_ptr<File> make_written_file(const Peer& peer, std::string_view path = "/disk") {
    peer->lun().set_io_timeout(guest_io_timeout);
    auto file = make_file(peer, path, 8 * MiB);
    MUST(fill(*file, 0, 8192, 1));
    MUST(file->flush());
    return file;
}

TEST(a_write_that_the_array_holds_never_lands_over_a_later_one) {
    for (const bool loses_port : {false, true}) {
        on_volume([&](Rig& rig) {
            rig.array.has_port_for_each_path = true;
            const Peer peer = rig.peer("vm1", loses_port ? 2 : 1);
            const auto file = make_written_file(peer);
            rig.array.hold_next_write = 60s;
            rig.simulator.after(1s, [&] {
                const size_t path = peer->lun().paths().health().current()->name().back() - '0';
                if (loses_port) peer.host->path_down_until[path] = 24h;
            });
            MUST(fill(*file, 0, 4096, 2));
            MUST(fill(*file, 0, 4096, 3));
            MUST(file->flush());
            rig.process.sleep(2min);
            CHECK(holds(*file, 0, 4096, 3));
            CHECK_EQ(rig.array.commands[Op::reset], loses_port ? 1 : 0);
        });
    }
}

TEST(a_deferred_error_fails_the_flushes_of_a_file_only_if_it_had_unflushed_writes) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto clean = make_written_file(peer, "/clean");
        const auto dirty = make_written_file(peer, "/dirty");
        MUST(fill(*dirty, 0, 4096, 2));
        rig.array.deferred_sense_key = 3;
        rig.array.cache_losses++;
        MUST(fill(*clean, 0, 4096, 2));
        for (int attempt = 0; attempt < 2; attempt++)
            CHECK_FAILS(dirty->flush(), Code::io, "lost a write");
        MUST(clean->flush());
    });
}

TEST(the_heartbeat_finds_another_device_of_which_the_array_says_nothing) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_written_file(peer);
        rig.array.swap_device(60s, false);
        rig.process.sleep(3100ms);
        CHECK_EQ(peer->lun().paths().status()[0].state, PathState::absent);
        CHECK_FAILS(fill(*file, 0, 4096, 2), Code::device_lost, "another LUN");
        rig.process.sleep(70s);
        CHECK(holds(*file, 0, 4096, 1));
    });
}

// Each of these keeps all members from their heartbeats for two minutes.
static const std::array<std::function<void(Rig&)>, 3> outages{
    [](Rig& rig) { rig.array.fail_over(120s, true); },
    [](Rig& rig) { rig.array.fail_over(120s, false); },
    [](Rig& rig) {
        rig.array.is_pool_full = rig.array.refuses_overwrites = true;
        rig.simulator.after(120s, [&rig] { rig.array.is_pool_full = false; });
    }};

TEST(a_member_that_is_slow_to_come_back_from_an_outage_is_not_evicted_and_loses_no_request) {
    for (const auto& outage : outages) {
        in_both_locking_modes([&](Rig& rig) {
            const Peer owner = rig.peer("vm1");
            const auto file = make_written_file(owner);
            const Peer rival = rig.peer("vm2");
            rival->lun().set_io_timeout(guest_io_timeout);
            MUST(rival->join());
            TaskGroup tasks(rig.process, 2);
            MUST(tasks.start([&] {
                CHECK_FAILS(rival->open_file(path_of("/disk"), LockMode::exclusive), Code::locked,
                            "vm1");
                return Result<>();
            }));
            rig.process.sleep(20ms);
            outage(rig);
            rig.simulator.after(119s, [&] { rig.cut_off(owner, 40s); });
            MUST(fill(*file, MiB, 4096, 2));
            MUST(file->flush());
            MUST(tasks.wait());
            CHECK_EQ(owner->member()->status().state, LeaseState::live);
        });
    }
}

TEST(a_pool_that_stays_full_fails_requests_with_no_space_and_costs_no_slot) {
    in_both_locking_modes([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_written_file(peer);
        rig.array.is_pool_full = rig.array.refuses_overwrites = true;
        CHECK_FAILS(peer->make_directory(path_of("/folder"), {}), Code::no_space, "is full");
        CHECK_FAILS(fill(*file, 0, 4096, 2), Code::no_space, "is full");
        rig.process.sleep(24h);
        rig.array.is_pool_full = false;
        rig.process.sleep(5s);
        MUST(fill(*file, 0, 4096, 2));
        rig.must_be_sound();
    });
}

TEST(no_registration_is_left_by_reconnections_or_by_a_member_that_returns_after_its_eviction) {
    on_volume({.size = 64 * MiB}, {.fencing = Fencing::array}, [](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_written_file(peer);
        for (int outage = 0; outage < 20; outage++) {
            rig.array.fail_over(1s, false);
            MUST(fill(*file, 0, 4096, 2));
        }
        CHECK(rig.array.registrations() <= 3);
        rig.cut_off(peer, 60s);
        MUST(rig.peer()->recover());
        rig.process.sleep(60s);
        CHECK_EQ(peer->member()->status().state, LeaseState::stale);
        CHECK_EQ(rig.array.registrations(), 1);  // the one that keeps the reservation
    });
}

TEST(recover_removes_the_registration_of_a_process_that_died_before_it_had_a_slot) {
    on_volume({.size = 64 * MiB}, {.fencing = Fencing::array}, [](Rig& rig) {
        const auto lun = MUST(sim::open_lun(rig.array, rig.host()));
        lun->use_array_fencing(77);
        MUST(lun->run({Op::test}, lun->bounded()));
        MUST(rig.peer()->recover());
        CHECK(!MUST(is_registered(*lun, 77, lun->bounded())));
    });
}

TEST(recover_leaves_the_registration_of_a_member_whose_claim_is_damaged) {
    on_volume({.size = 64 * MiB}, {.fencing = Fencing::array}, [](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_written_file(peer);
        rig.damage(rig.layout.superblock.slot_table().claim(peer->member()->tenure().slot));
        const size_t registrations = rig.array.registrations();
        MUST(rig.peer()->recover());
        CHECK_EQ(rig.array.registrations(), registrations);
    });
}

TEST(a_flush_that_overtakes_another_reports_the_loss_of_the_writes_before_both) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        Lun& lun = peer->lun();
        UnflushedWrites writes;
        MUST(writes.write(lun, [] { return Result<>(); }));
        const auto second = [&] {
            rig.array.deferred_sense_key = 3;
            rig.array.cache_losses++;
            return lun.flush(lun.bounded());
        };
        const auto first = [&] {
            CHECK_FAILS(writes.flush(lun, second), Code::io, "lost a write");
            return Result<>();
        };
        CHECK_FAILS(writes.flush(lun, first), Code::io, "lost a write");
    });
}

TEST(a_living_holder_is_not_called_silent_because_the_first_look_at_it_was_slow) {
    on_volume([](Rig& rig) {
        const Peer holder = rig.peer();
        const auto file = make_written_file(holder);
        const Peer opener = rig.peer();
        const auto other = make_written_file(opener, "/other");
        rig.cut_off(opener, 6s);
        CHECK_FAILS(
            opener->open_file(path_of("/disk"), LockMode::exclusive, Volume::IfStale::open, 4s),
            Code::locked, "is locked by");
    });
}
