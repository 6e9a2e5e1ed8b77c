// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/reservations.h"
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

TEST(a_member_fences_itself_after_fifteen_seconds_and_reclaims_its_slot_a_day_later) {
    in_both_locking_modes([](Rig& rig) {
        const Peer peer = rig.peer();
        MUST(peer->join());
        const auto file = make_file(peer, "/disk", 8 * MiB);
        MUST(fill(*file, 0, 4096, 1));
        rig.cut_off(peer, 24h);
        rig.process.sleep(14s);
        CHECK(peer->lun().lease().valid());
        rig.process.sleep(2s);
        CHECK_EQ(peer->member()->status().state, LeaseState::fenced);
        CHECK_FAILS(file->flush(), Code::timed_out, "");
        rig.process.sleep(24h);
        CHECK_EQ(peer->member()->status().state, LeaseState::live);
        MUST(file->flush());
        CHECK(holds(*file, 0, 4096, 1));
    });
}

TEST(a_request_waits_through_a_short_outage) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/disk", 8 * MiB);
        MUST(fill(*file, 0, 4096, 1));
        rig.cut_off(peer, 20s);
        MUST(fill(*file, 0, 4096, 2));
        CHECK_EQ(peer->member()->status().lapses, 1);
    });
}

TEST(files_are_stale_once_the_slot_has_been_taken) {
    in_both_locking_modes([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/disk", 8 * MiB);
        rig.cut_off(peer, 40s);
        MUST(rig.peer()->remove(path_of("/disk")));
        rig.process.sleep(30s);
        CHECK_EQ(peer->member()->status().state, LeaseState::stale);
        CHECK_FAILS(fill(*file, 0, 4096, 1), Code::stale, "open them again");
        CHECK_FAILS(file->read(0, Buffer(512)), Code::stale, "open them again");
    });
}

TEST(a_reservation_that_outlives_its_holder_fences_nobody) {
    on_volume({.size = 64 * MiB}, {.locking = Locking::reserve}, [](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/disk", 8 * MiB);
        const Peer frozen = rig.peer();
        const auto stuck = MUST(Reservation::take(frozen->lun(), frozen->lun().bounded()));
        MUST(fill(*file, 0, 4096, 1));
        CHECK_EQ(peer->member()->status().lapses, 0);
        CHECK_FAILS(stuck->write(128 * KiB, Buffer(512)), Code::contended, "ended early");
    });
}

TEST(a_takeover_deletes_a_half_made_file) {
    in_both_locking_modes([](Rig& rig) {
        const Peer peer = rig.peer();
        const SpaceReport before = MUST(peer->space());
        const auto file = MUST(peer->create_file(path_of("/half"), {}, IfExists::fail));
        MUST(file->resize(10 * MiB, Provision::thick));
        peer.kill();
        rig.must_be_sound();
        const Peer heir = rig.peer();
        MUST(heir->recover());
        CHECK_EQ(free_bytes(heir), before.free_bytes);
        CHECK_EQ(MUST(heir->space()).free_files, before.free_files);
    });
}

TEST(a_volume_whose_slots_are_all_dead_can_still_be_joined) {
    on_volume({.size = 32 * MiB}, {}, [](Rig& rig) {
        for (int slot = 0; slot < 40; slot++) {
            const Peer peer = rig.peer();
            MUST(peer->join());
            rig.process.sleep(25s);
            peer.kill();
        }
        rig.must_be_sound();
    });
}

TEST(an_evicted_session_stays_shut_out_after_the_last_member_has_left) {
    on_volume({.size = 64 * MiB}, {.fencing = Fencing::array}, [](Rig& rig) {
        const Peer victim = rig.peer();
        MUST(victim->join());
        Patience patience(rig.process, 1h, 1s);
        const auto stuck = MUST(rig.array.paths_for(rig.host())[0]->connect({1}, patience));
        CHECK(stuck->execute({.op = Op::register_key, .key = victim->lun().fencing_key()}, patience)
                  .good());
        victim->member()->abandon({Code::io, "it is under test"});
        CHECK_EQ(MUST(rig.peer()->recover()).size(), 1);
        CHECK_EQ(stuck->execute({Op::write, 128 * KiB, Buffer(512)}, patience).outcome,
                 Outcome::conflict);
        MUST(format_array(rig.array, rig.host(), {.force = true}));
    });
}
