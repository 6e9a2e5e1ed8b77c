// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/safety.h"
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

TEST(a_rename_replaces_a_file_only_when_asked_to) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const uint64_t before = free_bytes(peer);
        MUST(peer->make_directory(path_of("/a/b"), {7, 8, 0750}, true));
        MUST(make_file(peer, "/a/b/new", 100)->close());
        MUST(make_file(peer, "/old", 4 * MiB, Provision::thick)->close());
        CHECK_FAILS(peer->rename(path_of("/a/b/new"), path_of("/old"), IfExists::fail),
                    Code::exists, "/old already exists");
        MUST(peer->rename(path_of("/a/b/new"), path_of("/old"), IfExists::replace));
        CHECK_EQ(MUST(peer->stat(path_of("/old"))).descriptor->size, 100);
        CHECK_FAILS(peer->stat(path_of("/a/b/new")), Code::not_found, "/a/b/new: no such file");
        CHECK_EQ(MUST(peer->stat(path_of("/a/b"))).descriptor->owner.gid, 8);
        CHECK_EQ(free_bytes(peer), before);
    });
}

TEST(impossible_changes_to_names_are_refused) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        MUST(peer->make_directory(path_of("/a/b"), {}, true));
        MUST(make_file(peer, "/f", 0)->close());
        CHECK_FAILS(peer->rename(path_of("/a"), path_of("/a/b/c"), IfExists::fail), Code::invalid,
                    "into itself");
        CHECK_FAILS(peer->rename(path_of("/f"), path_of("/a"), IfExists::replace),
                    Code::is_directory, "/a");
        CHECK_FAILS(peer->remove(path_of("/a")), Code::not_empty, "/a");
        CHECK_FAILS(peer->make_directory(path_of("/f/x"), {}), Code::not_directory, "/f");
        CHECK_FAILS(peer->open_file(path_of("/a"), LockMode::shared), Code::is_directory, "/a");
        rig.must_be_sound();
    });
}

TEST(eight_members_at_work_in_one_directory_all_finish) {
    in_both_locking_modes([](Rig& rig) {
        uint64_t conflicts = 0;
        MUST(for_each_parallel(rig.process, 8, 8, [&](size_t member) -> Result<> {
            const Peer peer = rig.peer();
            for (int round = 0; round < 10; round++) {
                const std::string name = fmt::format("/{}-{}", member, round);
                TRY(make_file(peer, name, 2 * MiB, Provision::thick)->close());
                if (round > 0) TRY(peer->remove(path_of(name)));
            }
            conflicts += peer->counters().lock_conflicts;
            return {};
        }));
        CHECK(conflicts > 0);
        CHECK_EQ(MUST(rig.peer()->list({})).size(), 8);
        rig.must_be_sound();
    });
}

TEST(an_uncontended_transaction_takes_all_its_locks_under_one_reservation) {
    on_volume({.size = GiB}, {.locking = Locking::reserve}, [](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", MiB, Provision::thick);
        rig.array.commands.clear();
        MUST(file->resize(200 * MiB));
        CHECK_EQ(rig.array.commands[Op::reserve], 2);  // one to lock, one to unlock
        CHECK_EQ(rig.array.commands[Op::compare_and_write], 0);
    });
}

TEST(members_allocate_apart_and_keep_their_own_files_together) {
    on_volume({.size = TiB}, {}, [](Rig& rig) {
        const std::array peers{rig.peer(), rig.peer()};
        std::array<std::vector<uint64_t>, 2> places;
        for (size_t round = 0; round < 6; round++) {
            const auto file = make_file(peers.at(round % 2), fmt::format("/{}", round), 4 * MiB,
                                        Provision::thick);
            peers.at(round % 2).host->on_landed = [&](uint64_t offset) {
                places.at(round % 2).push_back(offset);
            };
            MUST(fill(*file, 0, 4096, 1));
            peers.at(round % 2).host->on_landed = nullptr;
        }
        for (const auto& own : places) CHECK_EQ(own.at(2) - own.at(0), 8 * MiB);
        CHECK(std::max(places[0][0], places[1][0]) - std::min(places[0][0], places[1][0]) > GiB);
    });
}

TEST(a_file_without_its_exclusive_lock_gets_no_name) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = MUST(peer->create_file(path_of("/f"), {}, IfExists::fail));
        MUST(file->close());
        CHECK_FAILS(file->link(path_of("/f"), IfExists::fail), Code::read_only, "not locked");
    });
}

// The dead member's ledger still lists the volume's only free descriptor.
TEST(a_file_is_created_whenever_a_dead_member_is_cleaned_up_meanwhile) {
    const uint64_t& cleaned_up =
        register_rare_branch("a new file is cleaned up before it is locked");
    const uint64_t before = cleaned_up;
    bool has_met = true;
    for (uint64_t moment = 1; has_met; moment++) {
        on_volume({.size = 32 * MiB}, {}, [&](Rig& rig) {
            const Peer creator = rig.peer();
            const Peer cleaner = rig.peer();
            for (int index = 0; MUST(creator->space()).free_files > 1; index++)
                MUST(make_file(creator, fmt::format("/{}", index), 0)->close());
            const Peer dead = rig.peer();
            MUST(MUST(dead->create_file(path_of("/new"), {}, IfExists::fail))->close());
            dead.kill();

            uint64_t sent = 0;
            creator.host->on_send = [&] {
                if (++sent != moment) return;
                rig.process.spawn([&] { MUST(cleaner->recover()); });
                rig.process.sleep(25s);
            };
            const auto file = MUST(creator->create_file(path_of("/new"), {}, IfExists::fail));
            creator.host->on_send = {};
            has_met = sent >= moment;
            MUST(file->link(path_of("/new"), IfExists::fail));
            MUST(file->close());
            rig.process.sleep(30s);
            rig.must_be_sound();
        });
    }
    CHECK(cleaned_up > before);
}
