// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/volume/rig.h"
#include "volume/block_list.h"
#include "volume/share_counts.h"

using namespace vmfs;
using namespace vmfs::test;

static std::unique_ptr<File> open_to_write(const Peer& peer, std::string_view path) {
    return MUST(peer->open_file(path_of(path), LockMode::exclusive));
}

static FileUsage usage_of(const Peer& peer, std::string_view path) {
    return MUST(peer->usage(MUST(peer->stat(path_of(path))).file));
}

TEST(a_snapshot_and_its_source_each_keep_their_own_writes) {
    in_both_locking_modes([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto disk = make_file(peer, "/disk", 8 * MiB);
        MUST(fill(*disk, 0, 2 * MiB, 1));
        const auto snapshot = take_snapshot(peer, *disk, "/snapshot");
        MUST(fill(*disk, 4096, 512, 2));
        MUST(fill(*snapshot, MiB - 512, 1024, 3));
        MUST(disk->flush());
        MUST(snapshot->flush());
        CHECK(holds(*disk, 0, 4096, 1) && holds(*disk, 4096, 512, 2));
        CHECK(holds(*disk, 4608, 2 * MiB - 4608, 1));
        CHECK(holds(*snapshot, 0, MiB - 512, 1) && holds(*snapshot, MiB - 512, 1024, 3));
        CHECK(holds(*snapshot, MiB + 512, MiB - 512, 1) && holds(*snapshot, 2 * MiB, MiB, 0));
        rig.must_be_sound();
    });
}

TEST(snapshots_are_deleted_in_any_order_and_leak_nothing) {
    std::array order{0, 1, 2, 3};
    do {
        on_volume([&](Rig& rig) {
            const Peer peer = rig.peer();
            const uint64_t empty = free_bytes(peer);
            const auto name = [](int number) { return fmt::format("/{}", number); };
            auto disk = make_file(peer, name(3), 2 * MiB);
            for (uint64_t number = 0; number < 4; number++) {
                MUST(fill(*disk, number * 8192, 8192, number + 1));
                if (number < 3)
                    MUST(take_snapshot(peer, *disk, name(static_cast<int>(number)))->close());
            }
            MUST(disk->close());
            for (size_t gone = 0; gone < order.size(); gone++) {
                for (const int left : std::span(order).subspan(gone)) {
                    const auto file = open_to_write(peer, name(left));
                    for (int part = 0; part < 4; part++)
                        CHECK(holds(*file, 8 * KiB * part, 8192, part <= left ? part + 1 : 0));
                    MUST(file->close());
                }
                MUST(peer->remove(path_of(name(order.at(gone)))));
            }
            CHECK_EQ(free_bytes(peer), empty);
        });
    } while (std::ranges::next_permutation(order).found);
}

TEST(a_snapshot_of_a_large_file_takes_no_block_and_few_commands) {
    on_volume({.size = 120 * GiB}, {}, [](Rig& rig) {
        const Peer peer = rig.peer();
        const auto commands_for = [&](std::string_view name, uint64_t size) {
            const auto file = make_file(peer, name, size, Provision::thick);
            const uint64_t before = free_bytes(peer);
            rig.array.commands.clear();
            MUST(take_snapshot(peer, *file, std::string(name) + ".snapshot")->close());
            const uint64_t sent = rig.array.commands[Op::read] + rig.array.commands[Op::write];
            CHECK_EQ(free_bytes(peer), before);
            return sent;
        };
        const uint64_t small = commands_for("/small", GiB);
        CHECK(commands_for("/large", 20 * GiB) < 2 * small);
        CHECK_EQ(usage_of(peer, "/large").shared, 20 * GiB);
        CHECK_EQ(MUST(peer->usage()).shared, 21 * GiB);
        CHECK_EQ(MUST(peer->usage()).provisioned, 42 * GiB);
    });
}

TEST(a_read_is_one_command_after_any_number_of_snapshots) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto disk = make_file(peer, "/disk", MiB);
        MUST(fill(*disk, 0, MiB, 1));
        for (uint64_t number = 0; number < 20; number++) {
            MUST(take_snapshot(peer, *disk, fmt::format("/{}", number))->close());
            MUST(fill(*disk, number * 4096, 4096, 2));
        }
        MUST(disk->flush());
        rig.array.commands.clear();
        CHECK(holds(*disk, 0, 80 * KiB, 2) && holds(*disk, 512 * KiB, 64 * KiB, 1));
        CHECK_EQ(rig.array.commands[Op::read], uint64_t{2});
    });
}

TEST(writes_that_meet_a_shared_leaf_together_read_no_more_than_one_does) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto reads_for = [&](std::string_view name, unsigned writes) {
            const auto file = make_file(peer, name, MiB);
            MUST(fill(*file, 0, MiB, 1));
            MUST(take_snapshot(peer, *file, std::string(name) + ".snapshot")->close());
            rig.array.commands.clear();
            MUST(for_each_parallel(rig.process, writes, writes,
                                   [&](size_t at) { return fill(*file, at * 4096, 4096, 2); }));
            const uint64_t sent = rig.array.commands[Op::read];
            CHECK(holds(*file, 0, 4 * KiB * writes, 2));
            return sent;
        };
        const uint64_t alone = reads_for("/one", 1);
        CHECK(reads_for("/many", 32) <= alone + alone / 4);
    });
}

TEST(clones_of_a_template_that_others_are_reading_are_written_on_many_hosts) {
    on_volume([](Rig& rig) {
        MUST(fill(*make_file(rig.peer(), "/template", 4 * MiB), 0, 4 * MiB, 9));
        const Peer reader = rig.peer();
        const auto held = MUST(reader->open_file(path_of("/template"), LockMode::shared));
        MUST(for_each_parallel(rig.process, 6, 6, [&](size_t number) -> Result<> {
            const Peer host = rig.peer();
            const auto source = TRY(host->open_file(path_of("/template"), LockMode::shared));
            const auto clone = take_snapshot(host, *source, fmt::format("/{}", number));
            TRY(fill(*clone, MiB, 4096, number));
            CHECK(holds(*clone, MiB, 4096, number) && holds(*clone, MiB + 4096, MiB, 9));
            return clone->close();
        }));
        // The reader has not heard of the snapshots, and now becomes a writer.
        MUST(held->change_lock(LockMode::exclusive));
        MUST(fill(*held, 0, 4096, 7));
        CHECK(holds(*open_to_write(reader, "/0"), 0, 4096, 9));
        rig.must_be_sound();
    });
}

TEST(revert_keeps_the_file_and_the_snapshot_and_frees_what_was_written_since) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        auto disk = make_file(peer, "/disk", 4 * MiB);
        MUST(fill(*disk, 0, MiB, 1));
        MUST(take_snapshot(peer, *disk, "/snapshot")->close());
        MUST(disk->close());
        const uint64_t before = free_bytes(peer);
        disk = open_to_write(peer, "/disk");
        MUST(fill(*disk, 0, 6 * MiB, 2));
        MUST(peer->revert(*disk, path_of("/snapshot")));
        rig.process.sleep(1s);
        CHECK_EQ(MUST(disk->size()), 4 * MiB);
        CHECK(holds(*disk, 0, MiB, 1) && holds(*disk, MiB, 3 * MiB, 0));
        CHECK_EQ(free_bytes(peer), before);
        CHECK_FAILS(peer->revert(*disk, path_of("/disk")), Code::invalid, "itself");
        rig.must_be_sound();
    });
}

TEST(space_that_only_a_deleted_snapshot_needed_comes_back) {
    for (const bool is_resident : {false, true}) {
        on_volume([&](Rig& rig) {
            const Peer peer = rig.peer_with({.is_resident = is_resident});
            const auto disk = make_file(peer, "/disk", 8 * MiB);
            MUST(fill(*disk, 0, 8 * MiB, 1));
            MUST(take_snapshot(peer, *disk, "/snapshot")->close());
            for (uint64_t block = 0; block < 8; block++)
                MUST(fill(*disk, block * MiB, block < 4 ? 4096 : MiB - 4096, 2));
            CHECK_EQ(MUST(disk->compact()), uint64_t{0});
            CHECK_EQ(MUST(disk->descriptor()).allocated(), 16 * MiB);
            MUST(peer->remove(path_of("/snapshot")));
            CHECK_EQ(usage_of(peer, "/disk").compactable, 8 * MiB);
            if (is_resident) rig.process.sleep(20s);
            CHECK_EQ(MUST(disk->compact()), is_resident ? 0 : 8 * MiB);
            CHECK_EQ(MUST(disk->descriptor()).allocated(), 8 * MiB);
            CHECK(holds(*disk, 0, 4096, 2) && holds(*disk, 4096, MiB - 4096, 1));
            CHECK(holds(*disk, 7 * MiB, MiB - 4096, 2) && holds(*disk, 8 * MiB - 4096, 4096, 1));
            rig.must_be_sound();
        });
    }
}

TEST(shrinking_and_discarding_a_snapshot_leave_its_source_whole) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto disk = make_file(peer, "/disk", 5 * TiB);
        const std::array places{uint64_t{0}, 200 * MiB, 7 * GiB, 4 * TiB + 900 * GiB};
        for (const uint64_t place : places) MUST(fill(*disk, place, 8192, 1));
        const auto snapshot = take_snapshot(peer, *disk, "/snapshot");
        MUST(snapshot->discard(100 * MiB, 10 * GiB));
        CHECK(holds(*snapshot, 200 * MiB, 8192, 0) && holds(*snapshot, places[3], 8192, 1));
        MUST(snapshot->resize(1000));
        MUST(snapshot->resize(5 * TiB));
        CHECK(holds(*snapshot, 0, 1000, 1) && holds(*snapshot, 1000, 8192, 0));
        CHECK(holds(*snapshot, places[3], 8192, 0));
        for (const uint64_t place : places) CHECK(holds(*disk, place, 8192, 1));
        rig.must_be_sound();
    });
}

// Its blocks lie in more clusters than one transaction can lock.
static void make_scattered_file(Rig& rig) {
    const Peer peer = rig.peer();
    const auto disk = make_file(peer, "/disk", 0, Provision::thick);
    const auto filler = make_file(peer, "/filler", 0, Provision::thick);
    for (uint64_t block = 1; block <= 60; block++) {
        MUST(disk->resize(block * MiB, Provision::thick));
        MUST(filler->resize(block * 15 * MiB, Provision::thick));
        MUST(fill(*disk, (block - 1) * MiB, 4096, 1));
    }
    MUST(take_snapshot(peer, *disk, "/snapshot")->close());
}

TEST(a_death_while_a_shared_leaf_is_copied_loses_and_leaks_nothing) {
    on_volume({.size = 2 * GiB}, {}, [](Rig& rig) {
        make_scattered_file(rig);
        const uint64_t free_before = free_bytes(rig.peer());
        const sim::Medium start = rig.array.medium;
        bool has_survived = false;
        for (uint64_t last = 1; !has_survived; last += 29) {
            rig.array.medium = start;
            has_survived = rig.until_death(last, [](const Peer& peer) -> Result<> {
                const auto disk = TRY(peer->open_file(path_of("/disk"), LockMode::exclusive));
                TRY(fill(*disk, 8192, 4096, 2));
                return disk->close();
            });
            const Peer heir = rig.peer();
            for (const auto* name : {"/disk", "/snapshot"})
                CHECK(holds(*open_to_write(heir, name), 59 * MiB, 4096, 1));
            CHECK(holds(*open_to_write(heir, "/snapshot"), 8192, 4096, 0));
            CHECK(free_before - free_bytes(heir) <= MiB);
            rig.must_be_sound();
        }
    });
}

TEST(a_slow_read_from_before_the_first_snapshot_never_sees_the_next_owner_of_its_block) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const Peer other = rig.peer();
        const auto file = make_file(peer, "/f", 2 * MiB);
        MUST(fill(*file, 0, MiB, 1));
        MUST(file->change_lock(LockMode::shared));
        bool is_sent = false;
        peer.host->on_send = [&] {
            if (!std::exchange(is_sent, true)) rig.process.sleep(2s);
        };
        std::array<uint8_t, 4096> found{};
        TaskGroup reading(rig.process, 1);
        MUST(reading.start([&] { return file->read(0, Bytes(found)); }));
        rig.process.sleep(1ms);
        CHECK(is_sent);
        const auto source = MUST(other->open_file(path_of("/f"), LockMode::shared));
        const auto snapshot = take_snapshot(other, *source, "/s");
        // The snapshot copies the leaf, so the file will not wait for its readers to do that.
        MUST(fill(*snapshot, MiB, 4096, 3));
        MUST(snapshot->close());
        MUST(source->close());
        MUST(file->change_lock(LockMode::exclusive));
        MUST(fill(*file, 0, MiB, 1));
        MUST(file->flush());
        MUST(other->remove(path_of("/s")));
        const uint64_t rest = free_bytes(other);
        const auto next = make_file(other, "/next", rest, Provision::thick);
        for (uint64_t at = 0; at < rest; at += MiB) MUST(fill(*next, at, 4096, 2));
        MUST(reading.wait());
        CHECK_EQ(found[0], 1);
    });
}

TEST(a_write_to_a_shared_block_of_a_full_volume_fails_and_changes_nothing) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto disk = make_file(peer, "/disk", free_bytes(peer), Provision::thick);
        MUST(fill(*disk, 0, 8192, 1));
        const auto snapshot = take_snapshot(peer, *disk, "/snapshot");
        CHECK_FAILS(fill(*disk, 0, 4096, 2), Code::no_space, "the volume is full");
        CHECK(holds(*disk, 0, 8192, 1) && holds(*snapshot, 0, 8192, 1));
        rig.must_be_sound();
    });
}

static void set_counts(Rig& rig, Resource kind, uint16_t from, uint16_t to) {
    const auto lun = MUST(sim::open_lun(rig.array, rig.host()));
    const Disk disk = MUST(read_superblock(*lun, primary_area)).disk;
    const SystemFile& file = *rig.layout.files_of(kind).front();
    for (uint64_t cluster = 0; cluster < file.cluster_count(); cluster++) {
        auto record = disk.read<ShareCounts>(file.count_record(cluster, 0));
        if (!record) continue;
        std::ranges::replace(record->counts, from, to);
        MUST(disk.write(std::array{disk.sealed(encode(*record), file.count_record(cluster, 0))}));
    }
}

TEST(the_65536th_sharer_is_refused_and_check_mends_a_wrong_count) {
    on_volume([](Rig& rig) {
        {
            const Peer peer = rig.peer();
            const auto disk = make_file(peer, "/disk", MiB);
            MUST(fill(*disk, 0, 4096, 1));
            MUST(take_snapshot(peer, *disk, "/1")->close());
            set_counts(rig, Resource::pointer_block, 1, most_sharers - 2);
            MUST(take_snapshot(peer, *disk, "/2")->close());
            CHECK_FAILS(peer->snapshot(*disk, path_of("/3"), IfExists::fail), Code::too_large,
                        "65535");
            CHECK_FAILS(peer->snapshot(*disk, path_of("/1"), IfExists::fail), Code::exists, "/1");
        }
        const auto report = MUST(rig.peer()->repair([](const Finding&) {}));
        CHECK_EQ(report.repaired.size(), size_t{1});
        CHECK(report.repaired[0].problem.find("wrong count of sharers") != std::string::npos);
        rig.must_be_sound();
    });
}

TEST(a_file_that_has_had_a_snapshot_is_refused_to_multi_writers) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto disk = make_file(peer, "/disk", MiB, Provision::zeroed);
        MUST(take_snapshot(peer, *disk, "/snapshot")->close());
        MUST(disk->close());
        CHECK_FAILS(peer->open_file(path_of("/disk"), LockMode::multi_writer), Code::invalid,
                    "snapshot");
    });
}

TEST(the_difference_of_two_snapshots_is_the_grains_that_changed) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto disk = make_file(peer, "/disk", TiB);
        MUST(fill(*disk, 0, 3 * MiB, 1));
        const auto old = take_snapshot(peer, *disk, "/old");
        MUST(fill(*disk, MiB - 100, 200, 2));
        MUST(fill(*disk, 2 * MiB, 4096, 1));
        MUST(fill(*disk, 500 * GiB, 1, 3));
        MUST(disk->discard(8192, 4096));
        const auto listed = [&](bool is_exact) {
            std::string text;
            for (const ByteRange& range :
                 MUST(list_differences(rig.process, *old, *disk, is_exact)))
                text += fmt::format("{}+{} ", range.offset / KiB, range.length / KiB);
            return text;
        };
        CHECK_EQ(listed(true), std::string("8+4 1020+8 524288000+4 "));
        CHECK_EQ(listed(false), std::string("8+4 1020+8 2048+4 524288000+4 "));
    });
}
