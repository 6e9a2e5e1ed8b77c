// SPDX-License-Identifier: GPL-2.0-or-later

#include "lun/scsi.h"
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

TEST(requests_are_split_at_the_targets_transfer_limit) {
    on_array({.size = 64 * MiB, .max_transfer = 64 * KiB}, [](Rig& rig) {
        const auto lun = MUST(Lun::open(rig.process, "lun", rig.array.paths_for(rig.host()), {}));
        MUST(lun->write(0, Buffer(MiB + 512), Durability::cached, lun->bounded()));
        CHECK_EQ(rig.array.commands[Op::write], 17);
    });
}

TEST(a_retry_average_rises_fast_and_falls_slowly) {
    RetryTimer timer;
    const auto average = [&] {
        return timer.records()[static_cast<size_t>(Trouble::busy)].average;
    };
    timer.learn(Trouble::busy, 1s);
    CHECK(average() >= 500ms && timer.delay(Trouble::busy, 0s) >= 250ms);
    timer.learn(Trouble::busy, 1ms);
    CHECK(average() >= 400ms);
    for (int sample = 0; sample < 100; sample++) timer.learn(Trouble::busy, 1ms);
    CHECK(timer.delay(Trouble::busy, 0s) < 1ms);
    CHECK(timer.delay(Trouble::queue_full, 0s) == 1ms);
}

TEST(sense_data_is_sorted_into_outcomes) {
    CHECK_EQ(scsi::classify(0x18, 0, 0), Outcome::conflict);
    CHECK_EQ(scsi::classify(0x28, 0, 0), Outcome::queue_full);
    CHECK_EQ(scsi::classify(2, 0x2, 0x040b), Outcome::standby);
    CHECK_EQ(scsi::classify(2, 0x5, 0x2500), Outcome::absent);
    CHECK_EQ(scsi::classify(2, 0x7, 0x2707), Outcome::no_space);
    CHECK_EQ(scsi::classify(2, 0xe, 0x1d00), Outcome::miscompare);
    CHECK_EQ(scsi::classify(2, 0x3, 0x1100), Outcome::failed);
}

TEST(a_ports_alua_state_is_that_of_its_own_group) {
    for (const auto& [state, access] :
         {std::pair(0, PortAccess::optimized), std::pair(1, PortAccess::non_optimized),
          std::pair(2, PortAccess::none)}) {
        const auto target = [state = state](const scsi::Request& request) {
            std::vector<uint8_t> answer;
            if (request.cdb[0] == 0x12 && request.cdb[1] == 0) answer = {0, 0, 0, 0, 0, 0x10};
            if (request.cdb[2] == 0x83)
                answer = {0, 0x83, 0, 14, 1, 0x15, 0, 4, 0, 0, 0, 9, 1, 0x03, 0, 2, 0x60, 0x01};
            if (request.cdb[0] == 0x9e) answer = {0, 0, 0, 0, 0, 0, 0xff, 0xff, 0, 0, 0x10, 0};
            if (request.cdb[0] == 0xa3)
                answer = {
                    0, 0, 0, 20, 3, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1, static_cast<uint8_t>(state),
                    0, 0, 9, 0,  0, 0, 0};
            answer.resize(request.data.size());
            request.data.copy_from(answer);
            return Reply();
        };
        LunInfo info;
        CHECK(scsi::describe(target, info).good());
        CHECK_EQ(info.access, access);
        CHECK_EQ(info.device_id, "naa.6001");
        CHECK_EQ(info.size, 256 * MiB);
    }
}

TEST(losing_one_path_fences_nobody_and_the_path_comes_back) {
    in_both_locking_modes([](Rig& rig) {
        const Peer peer = rig.peer("vm1", 2);
        const auto file = make_file(peer, "/disk", 8 * MiB);
        peer.host->path_down_until[0] = rig.simulator.elapsed() + 60s;
        MUST(fill(*file, 0, 4096, 1));
        MUST(file->flush());
        rig.process.sleep(20s);
        CHECK_EQ(peer->lun().paths().status()[0].state, PathState::down);
        rig.process.sleep(60s);
        CHECK_EQ(peer->lun().paths().status()[0].state, PathState::optimized);
        CHECK_EQ(peer->member()->status().lapses, 0);
    });
}
