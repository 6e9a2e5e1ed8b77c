// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/volume/rig.h"
#include "volume/pointer_tree.h"

using namespace vmfs;
using namespace vmfs::test;

static VolumeOffset pointer_at(Rig& rig, VolumeOffset page, uint64_t position) {
    Record record;
    rig.array.medium.read(page.value + position / pointers_per_record * 512, record.bytes);
    return read_pointer(record, position);
}

static FileId file_with_data(Rig& rig, std::string_view path) {
    const Peer peer = rig.peer();
    const auto file = make_file(peer, path, 4 * MiB);
    MUST(fill(*file, 0, 8192, 4));
    return file->id();
}

static void must_repair(Rig& rig, std::string_view words, VolumeOffset area = primary_area) {
    const auto volume = MUST(open_volume(rig.array, rig.host(), {}, area));
    const CheckReport found = MUST(volume->check());
    CHECK(std::ranges::any_of(found.problems, [&](const Finding& one) {
        return one.problem.find(words) != std::string::npos;
    }));
    size_t announced = 0;
    const CheckReport report = MUST(volume->repair([&](const Finding&) { announced++; }));
    CHECK(announced > 0 && announced == report.repaired.size());
    rig.must_be_sound();
}

TEST(repair_restores_a_lost_superblock) {
    on_volume([](Rig& rig) {
        file_with_data(rig, "/f");
        rig.array.medium.write(0, Buffer(MiB).bytes(), Durability::forced);
        must_repair(rig, "primary superblock", backup_area);
        CHECK(holds(*MUST(rig.peer()->open_file(path_of("/f"), LockMode::shared)), 0, 8192, 4));
    });
}

TEST(repair_rebuilds_damaged_clusters_and_locks_from_the_files) {
    on_volume([](Rig& rig) {
        const FileId file = file_with_data(rig, "/f");
        const uint64_t before = free_bytes(rig.peer());
        for (const SystemFile& system : rig.layout.files) {
            for (uint64_t index = 0; index < system.cluster_count(); index++)
                rig.damage(system.cluster_record(index));
        }
        rig.damage(file.address);
        rig.damage(rig.layout.superblock.slot_table().claim(3));
        must_repair(rig, "resource cluster");
        CHECK_EQ(free_bytes(rig.peer()), before);
    });
}

TEST(the_files_of_a_damaged_directory_go_to_lost_and_found) {
    on_volume([](Rig& rig) {
        file_with_data(rig, "/f");
        rig.damage(
            pointer_at(rig, pointer_at(rig, rig.layout.superblock.root + 1024, direct_leaves), 0));
        must_repair(rig, "it has no name");
        const Peer peer = rig.peer();
        const std::string name = MUST(peer->list(path_of("/lost+found"))).at(0).name;
        CHECK(holds(*MUST(peer->open_file(path_of("/lost+found/" + name), LockMode::shared)), 0,
                    8192, 4));
    });
}

TEST(a_damaged_sector_fails_its_own_file_and_repair_does_not_guess) {
    for (const bool in_descriptor : {false, true}) {
        on_volume([&](Rig& rig) {
            file_with_data(rig, "/good");
            const uint64_t before = free_bytes(rig.peer());
            const FileId bad = file_with_data(rig, "/bad");
            rig.damage(in_descriptor ? bad.address + 512 : pointer_at(rig, bad.address + 1024, 0));
            {
                const Peer peer = rig.peer();
                const auto read =
                    peer->open_file(path_of("/bad"), LockMode::shared)
                        .and_then([](const auto& file) { return file->read(0, Buffer(512)); });
                CHECK_FAILS(read, Code::corrupt, "checksum");
                CHECK(
                    holds(*MUST(peer->open_file(path_of("/good"), LockMode::shared)), 0, 8192, 4));
                const CheckReport report = MUST(peer->repair([](const Finding&) {}));
                CHECK(report.repaired.empty() &&
                      report.problems.at(0).problem.starts_with("/bad: "));
                MUST(peer->remove(path_of("/bad")));
            }
            must_repair(rig, "the file at byte");
            CHECK_EQ(free_bytes(rig.peer()), before);
        });
    }
}

TEST(repair_refuses_a_volume_in_use) {
    on_volume([](Rig& rig) {
        const Peer user = rig.peer("vm1");
        MUST(user->join());
        CHECK_FAILS(rig.peer()->repair([](const Finding&) {}), Code::locked, "vm1");
    });
}

TEST(a_half_made_file_is_no_damage_whichever_slot_its_maker_has) {
    on_volume({.size = 32 * MiB}, {}, [](Rig& rig) {
        Peer maker;
        do {
            maker = rig.peer();
            MUST(maker->join());
        } while (maker->member()->tenure().slot != 0);
        const auto file = MUST(maker->create_file(path_of("/half"), {}, IfExists::fail));
        rig.must_be_sound();
    });
}

TEST(a_file_that_the_checking_member_is_still_making_is_no_problem) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        MUST(peer->join());
        bool has_stalled = true;
        for (uint64_t last = 1; has_stalled; last++) {
            // A lost reply holds its writes back for seconds, while reads go on.
            uint64_t left = last;
            peer.host->on_landed = [&](uint64_t) {
                if (--left == 0) peer->lun().quarantine();
            };
            TaskGroup making(rig.process, 1);
            MUST(making.start([&]() -> Result<> {
                return TRY(peer->create_file(path_of("/f"), {}, IfExists::fail))->close();
            }));
            rig.process.sleep(500ms);
            has_stalled = left == 0 || left > last;
            CHECK(MUST(peer->check()).problems.empty());
            MUST(making.wait());
            peer.host->on_landed = {};
        }
    });
}
