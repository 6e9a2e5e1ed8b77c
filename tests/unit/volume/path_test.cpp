// SPDX-License-Identifier: GPL-2.0-or-later
// Which path carries the I/O, and how many sessions that takes.
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;
using Sickness = sim::Host::Sickness;

static void on_array_in_both_modes(const std::function<void(Rig&)>& body) {
    for (const Locking locking : {Locking::compare_and_write, Locking::reserve})
        on_volume({.size = 64 * MiB, .device_id = "naa.6001"}, {.locking = locking}, body);
}

static size_t carrier(const Peer& peer) {
    return peer->lun().paths().health().current()->name().back() - '0';
}

static PathState state_of(const Peer& peer, size_t path) {
    return peer->lun().paths().status().at(path).state;
}

TEST(losing_one_path_fences_nobody_and_the_path_comes_back) {
    on_array_in_both_modes([](Rig& rig) {
        const Peer peer = rig.peer("vm1", 2);
        const auto file = make_file(peer, "/disk", 8 * MiB);
        const size_t home = carrier(peer);
        peer.host->path_down_until[home] = rig.simulator.elapsed() + 60s;
        MUST(fill(*file, 0, 4096, 1));
        MUST(file->flush());
        rig.process.sleep(20s);
        CHECK_EQ(state_of(peer, home), PathState::down);
        rig.process.sleep(60s);
        CHECK_EQ(state_of(peer, home), PathState::optimized);
        CHECK_EQ(carrier(peer), home);
        CHECK_EQ(peer->member()->status().lapses, 0);
    });
}

TEST(a_sick_path_delays_a_write_by_under_fifteen_seconds_and_stays_out_while_it_is_sick) {
    for (const Sickness sickness :
         {Sickness::small_packets, Sickness::busy, Sickness::unavailable, Sickness::lacks_lun}) {
        on_array_in_both_modes([&](Rig& rig) {
            rig.array.has_port_for_each_path = true;
            const Peer peer = rig.peer("vm1", 2);
            const auto file = make_file(peer, "/disk", 8 * MiB);
            const size_t home = peer.host->sick_path = carrier(peer);
            peer.host->sickness = sickness;
            Duration delays{};
            for (int second = 0; second < 600; second++) {
                const Duration start = rig.simulator.elapsed();
                MUST(fill(*file, 0, 64 * KiB, 1));
                delays += rig.simulator.elapsed() - start;
                rig.process.sleep(1s);
            }
            CHECK(delays < 15s);
            CHECK_EQ(state_of(peer, home), PathState::down);
            CHECK_EQ(peer->member()->status().lapses, 0);
            peer.host->sickness = Sickness::none;
            rig.process.sleep(10min);
            CHECK_EQ(carrier(peer), home);
        });
    }
}

TEST(a_member_keeps_two_sessions_or_three_under_reservations_on_any_number_of_paths) {
    on_array_in_both_modes([](Rig& rig) {
        {
            const Peer peer = rig.peer("vm1", 8);
            MUST(peer->join());
            const uint64_t logins = rig.array.logins;
            const auto file = make_file(peer, "/disk", 8 * MiB);
            MUST(fill(*file, 0, 4096, 1));
            rig.process.sleep(5min);
            CHECK_EQ(rig.array.logins, logins);
            CHECK_EQ(rig.array.open_sessions(),
                     rig.layout.superblock.locking == Locking::reserve ? 3 : 2);
        }
        CHECK_EQ(rig.array.open_sessions(), 0);
    });
}

TEST(members_spread_over_the_paths) {
    on_array_in_both_modes([](Rig& rig) {
        std::array<int, 4> members{};
        for (int member = 0; member < 100; member++) members.at(carrier(rig.peer("vm", 4)))++;
        CHECK(std::ranges::min(members) >= 12);
    });
}

TEST(a_lun_that_every_path_lacks_fails_requests_at_last_and_is_used_again_when_it_is_back) {
    on_array_in_both_modes([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/disk", 8 * MiB);
        peer.host->sickness = Sickness::lacks_lun;
        rig.process.sleep(125s);
        CHECK_EQ(peer->member()->status().state, LeaseState::fenced);
        rig.process.sleep(40s);
        CHECK_EQ(peer->member()->status().state, LeaseState::lost);
        CHECK_FAILS(fill(*file, 0, 4096, 1), Code::device_lost, "is gone");
        peer.host->sickness = Sickness::none;
        rig.process.sleep(10s);
        MUST(fill(*file, 0, 4096, 1));
    });
}

TEST(a_member_finds_the_one_portal_that_has_come_back_within_half_of_the_takeover_time) {
    on_array_in_both_modes([](Rig& rig) {
        for (size_t round = 0; round < 24; round++) {
            const Peer peer = rig.peer("vm1", 4);
            MUST(peer->join());
            rig.array.is_transitioning = true;
            rig.process.sleep(120s);
            rig.array.first_path_back = round % 4;
            rig.process.sleep(10s);
            CHECK(peer->lun().lease().valid());
            rig.array.is_transitioning = false;
            rig.array.first_path_back.reset();
        }
    });
}
