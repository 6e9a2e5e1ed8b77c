// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

TEST(a_second_writer_is_refused_within_a_heartbeat_with_the_owners_name) {
    in_both_locking_modes([](Rig& rig) {
        const Peer owner = rig.peer("vm1");
        const auto file = make_file(owner, "/disk", MiB);
        const Peer other = rig.peer();
        const Instant start = rig.process.now();
        CHECK_FAILS(other->open_file(path_of("/disk"), LockMode::exclusive), Code::locked,
                    "/disk is locked by vm1 (host kvm2, pid 4411)");
        CHECK(rig.process.now() - start < 3500ms);
        CHECK_FAILS(other->open_file(path_of("/disk"), LockMode::shared), Code::locked, "vm1");
        CHECK_FAILS(other->remove(path_of("/disk")), Code::locked, "vm1");
        CHECK_FAILS(owner->open_file(path_of("/disk"), LockMode::shared), Code::locked,
                    "this process");
    });
}

TEST(a_dead_owner_is_announced_and_taken_over_after_twenty_seconds) {
    in_both_locking_modes([](Rig& rig) {
        const Peer owner = rig.peer("vm1");
        const auto file = make_file(owner, "/disk", 8 * MiB);
        MUST(fill(*file, 0, 4096, 5));
        MUST(file->flush());
        owner.kill();
        const Peer heir = rig.peer();
        const Instant start = rig.process.now();
        const auto taken = MUST(heir->open_file(path_of("/disk"), LockMode::shared));
        CHECK(rig.process.now() - start >= 20s && rig.process.now() - start < 21s);
        CHECK(rig.notices.size() == 1 &&
              rig.notices[0].find("take over from vm1") != std::string::npos);
        CHECK(holds(*taken, 0, 4096, 5));
        CHECK_EQ(free_bytes(heir), MUST(heir->space()).total_bytes - MiB);
        CHECK_EQ(MUST(heir->slots()).size(), 1);
    });
}

TEST(three_hundred_members_share_a_lock_and_the_last_keeps_a_writer_out) {
    in_both_locking_modes(
        [](Rig& rig) {
            const Peer writer = rig.peer();
            MUST(make_file(writer, "/base", 0)->close());
            std::vector<Peer> peers;
            std::vector<std::unique_ptr<File>> files;
            files.reserve(300);
            for (int index = 0; index < 300; index++) {
                files.push_back(MUST(
                    peers.emplace_back(rig.peer())->open_file(path_of("/base"), LockMode::shared)));
            }
            CHECK_EQ(MUST(writer->locks(false)).at(0).holders.size(), 300);
            for (size_t index = 1; index < files.size(); index++) MUST(files[index]->close());
            CHECK_FAILS(writer->open_file(path_of("/base"), LockMode::exclusive), Code::locked,
                        "locked for reading");
            MUST(files[0]->close());
            MUST(writer->open_file(path_of("/base"), LockMode::exclusive));
        },
        512 * MiB);
}

TEST(a_reused_slot_does_not_revive_a_dead_holder) {
    on_volume({.size = 32 * MiB}, {}, [](Rig& rig) {
        const Peer writer = rig.peer();
        MUST(make_file(writer, "/base", 0)->close());
        const Peer dead = rig.peer();
        const auto shared = MUST(dead->open_file(path_of("/base"), LockMode::shared));
        dead.kill();
        CHECK_EQ(MUST(writer->recover()).size(), 1);
        std::vector<Peer> all_slots;
        while (all_slots.emplace_back(rig.peer())->join()) {
        }
        CHECK_EQ(all_slots.size(), 32);
        MUST(writer->open_file(path_of("/base"), LockMode::exclusive));
    });
}

TEST(joining_and_listing_a_crowded_volume_take_few_commands_and_free_the_slots_of_the_dead) {
    on_volume({.size = 512 * MiB}, {}, [](Rig& rig) {
        std::vector<Peer> crowd;
        while (crowd.size() < 500) MUST(crowd.emplace_back(rig.peer())->join());
        rig.process.sleep(10s);
        const auto reads_for = [&](const std::function<void()>& work) {
            rig.array.commands.clear();
            work();
            rig.process.sleep(5s);
            // Each heartbeat is a read and a write.
            return static_cast<int64_t>(rig.array.commands[Op::read] -
                                        rig.array.commands[Op::write]);
        };
        const int64_t idle = reads_for([] {});
        const auto join = [&] { MUST(crowd.emplace_back(rig.peer())->join()); };
        CHECK(reads_for(join) < idle + 40);
        const auto list = [&] { CHECK_EQ(MUST(crowd[0]->members(true)).size(), 501); };
        CHECK(reads_for(list) < idle + 150);

        for (const Peer& peer : crowd) peer.kill();
        std::vector<Peer> newcomers;
        while (newcomers.size() < 400) {
            MUST(newcomers.emplace_back(rig.peer())->join());
            if (newcomers.size() % 8 == 0) rig.process.sleep(30s);
        }
    });
}

TEST(multi_writer_shares_a_zeroed_file_and_no_other) {
    in_both_locking_modes([](Rig& rig) {
        const Peer first = rig.peer();
        const Peer second = rig.peer();
        MUST(make_file(first, "/thin", MiB)->close());
        MUST(make_file(first, "/quorum", 2 * MiB, Provision::zeroed)->close());
        CHECK_FAILS(first->open_file(path_of("/thin"), LockMode::multi_writer), Code::invalid,
                    "needs a zeroed file");
        const auto one = MUST(first->open_file(path_of("/quorum"), LockMode::multi_writer));
        const auto two = MUST(second->open_file(path_of("/quorum"), LockMode::multi_writer));
        CHECK(holds(*two, MiB, 512, 0));
        MUST(fill(*one, MiB, 512, 9));
        CHECK(holds(*two, MiB, 512, 9));
        CHECK_FAILS(one->resize(3 * MiB), Code::denied, "multi-writer");
        CHECK_FAILS(rig.peer()->open_file(path_of("/quorum"), LockMode::shared), Code::locked,
                    "multi-writer");
    });
}

TEST(only_an_activation_takes_a_hand_over_mark) {
    in_both_locking_modes([](Rig& rig) {
        const Peer source = rig.peer("source");
        const Peer destination = rig.peer();
        const auto from = make_file(source, "/disk", 8 * MiB);
        const auto to = MUST(destination->open_file(path_of("/disk"), LockMode::free));
        CHECK(holds(*to, 9 * MiB, 4096, 0));
        MUST(fill(*from, 9 * MiB, 4096, 6));
        MUST(from->hand_over());
        CHECK_FAILS(fill(*from, 0, 512, 1), Code::read_only, "not locked");
        CHECK_FAILS(rig.peer()->remove(path_of("/disk")), Code::locked, "handed over");
        const Instant start = rig.process.now();
        MUST(to->activate(LockMode::exclusive));
        CHECK(rig.process.now() - start < 50ms);
        CHECK(holds(*to, 9 * MiB, 4096, 6));
        CHECK_FAILS(from->activate(LockMode::exclusive), Code::locked, "is locked by");
    });
}

TEST(a_mark_outlasts_its_source_by_the_takeover_time) {
    on_volume([](Rig& rig) {
        MUST(make_file(rig.peer(), "/disk", MiB)->hand_over());
        const Instant start = rig.process.now();
        MUST(rig.peer()->remove(path_of("/disk")));
        CHECK(rig.process.now() - start >= 20s);
    });
}

TEST(an_activation_that_timed_out_leaves_no_lock_behind) {
    on_volume([](Rig& rig) {
        const Peer source = rig.peer();
        const auto from = make_file(source, "/disk", 8 * MiB);
        const Peer destination = rig.peer();
        MUST(destination->join());
        const auto to = MUST(destination->open_file(path_of("/disk"), LockMode::free));
        MUST(from->hand_over());
        rig.cut_off(destination, 100s);
        CHECK_FAILS(to->activate(LockMode::exclusive), Code::timed_out, "");
        rig.process.sleep(100s);
        CHECK_EQ(to->lock_mode(), LockMode::free);
        MUST(from->activate(LockMode::exclusive));
    });
}
