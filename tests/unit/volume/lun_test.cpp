// SPDX-License-Identifier: GPL-2.0-or-later

#include "lun/queue_depth.h"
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
    const auto outcome_of = [](int key, int code) {
        return scsi::interpret(2, {key, code}).outcome;
    };
    CHECK_EQ(scsi::interpret(0x18).outcome, Outcome::conflict);
    CHECK_EQ(scsi::interpret(0x28).outcome, Outcome::queue_full);
    CHECK_EQ(outcome_of(0x2, 0x040b), Outcome::standby);
    CHECK_EQ(outcome_of(0x2, 0x040c), Outcome::unavailable);
    CHECK_EQ(outcome_of(0x2, 0x0412), Outcome::unavailable);
    CHECK_EQ(outcome_of(0x5, 0x2500), Outcome::absent);
    CHECK_EQ(outcome_of(0x7, 0x2707), Outcome::no_space);
    CHECK_EQ(outcome_of(0xe, 0x1d00), Outcome::miscompare);
    CHECK_EQ(outcome_of(0x3, 0x1100), Outcome::failed);
}

TEST(a_deferred_error_is_never_the_result_of_the_command_that_it_comes_with) {
    for (const int key : {0x1, 0x3, 0x5, 0x7, 0xe}) {
        const Reply reply = scsi::interpret(2, {key, 0x0c00, true});
        CHECK_EQ(reply.outcome, Outcome::aborted);
        CHECK_EQ(reply.write_was_lost, key != 0x1);
    }
}

TEST(a_unit_attention_casts_doubt_on_the_device_unless_it_is_known_to_be_harmless) {
    for (const int code : {0x2900, 0x2800, 0x2a09, 0x3f03, 0x3f0e, 0xf000})
        CHECK(scsi::interpret(2, {6, code}).device_may_differ);
    for (const int code : {0x2a06, 0x3807}) CHECK(!scsi::interpret(2, {6, code}).device_may_differ);
}

TEST(the_queue_depth_falls_at_once_and_rises_slowly) {
    QueueDepth depth;
    Instant now(1h);
    depth.note_full(12, now);
    depth.note_full(30, now);
    for (int answer = 0; answer < 1000; answer++) depth.note_success(now += 100us);
    CHECK_EQ(depth.limit(), 12);
    depth.note_full(0, now);
    CHECK_EQ(depth.limit(), 1);
    for (int answer = 0; answer < 1000; answer++) depth.note_success(now += 100ms);
    CHECK(depth.limit() > 1024);
}

TEST(a_ports_alua_state_is_that_of_its_own_group) {
    for (const auto& [state, access] :
         {std::pair(0, PortAccess::optimized), std::pair(1, PortAccess::non_optimized),
          std::pair(2, PortAccess::standby), std::pair(3, PortAccess::unavailable)}) {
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
        CHECK(scsi::describe(target, Questions::all, info).good());
        CHECK_EQ(info.access, access);
        CHECK_EQ(info.device_id, "naa.6001");
        CHECK_EQ(info.size, 256 * MiB);
    }
}
