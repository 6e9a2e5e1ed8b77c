// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

TEST(a_growing_file_moves_from_its_descriptor_to_sub_blocks_to_blocks) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", 0);
        uint64_t size = 0;
        for (const auto& [end, form] :
             {std::pair(960, Form::inline_data), std::pair(961, Form::sub_blocks),
              std::pair(65536, Form::sub_blocks), std::pair(65537, Form::tree)}) {
            MUST(fill(*file, size, end - size, 7));
            MUST(file->flush());
            size = end;
            CHECK_EQ(MUST(file->descriptor()).form, form);
            CHECK_EQ(MUST(file->descriptor()).size, size);
            CHECK(holds(*MUST(rig.peer()->open_file(path_of("/f"), LockMode::free)), 0, size, 7));
        }
    });
}

TEST(random_requests_of_any_alignment_match_a_plain_array) {
    for (const uint32_t sector : {512U, 4096U}) {
        on_volume({.size = 64 * MiB, .sector_size = sector}, {}, [](Rig& rig) {
            const Peer peer = rig.peer();
            auto file = make_file(peer, "/f", 0);
            std::vector<uint8_t> model;
            sim::Random random(rig.array.info.sector_size);
            for (int step = 1; step < 300; step++) {
                const uint64_t offset = random.below(10 * KiB * step);
                const uint64_t length = random.below(random.one_in(4) ? MiB : 9000) + 1;
                const uint64_t choice = random.below(8);
                const uint8_t byte = choice < 5 ? step : 0;
                if (choice == 7) {
                    MUST(file->resize(offset));
                    model.resize(offset);
                    MUST(file->close());
                    file = MUST(peer->open_file(path_of("/f"), LockMode::exclusive));
                    continue;
                }
                MUST(choice < 5 ? fill(*file, offset, length, byte)
                                : file->write_zeros(offset, length, Space::release));
                model.resize(std::max(model.size(), offset + length));
                std::fill_n(model.data() + offset, length, byte);
                if (step % 10 != 0) continue;
                std::vector<uint8_t> found(MUST(file->size()));
                MUST(file->read(0, Bytes(found)));
                CHECK(found == model);
            }
            rig.must_be_sound();
        });
    }
}

TEST(a_commit_after_another_reads_nothing_unless_the_file_has_changed_in_between) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", GiB);
        const auto reads_to_commit = [&](uint8_t grain) {
            MUST(fill(*file, grain * grain_size, grain_size, grain));
            rig.array.commands.clear();
            MUST(file->flush());
            return rig.array.commands[Op::read];
        };
        reads_to_commit(1);
        reads_to_commit(2);
        CHECK_EQ(reads_to_commit(3), 0U);
        MUST(file->resize(2 * GiB, Provision::thin));
        CHECK(reads_to_commit(4) > 0);
        MUST(file->close());
        const Peer other = rig.peer();
        const auto again = MUST(other->open_file(path_of("/f"), LockMode::shared));
        CHECK_EQ(again->size(), 2 * GiB);
        for (uint8_t grain = 1; grain <= 4; grain++)
            CHECK(holds(*again, grain * grain_size, grain_size, grain));
        MUST(again->close());
    });
}

TEST(a_flush_waits_for_the_data_and_the_journal_and_no_more) {
    for (const bool has_fua : {true, false}) {
        on_volume({.size = 64 * MiB, .has_fua = has_fua}, {}, [&](Rig& rig) {
            const Peer peer = rig.peer();
            const auto file = make_file(peer, "/f", GiB);
            MUST(fill(*file, 0, 4096, 1));
            MUST(file->flush());
            MUST(fill(*file, 8192, 4096, 2));
            rig.process.sleep(100ms);
            rig.array.commands.clear();
            size_t landed = 0;
            peer.host->on_landed = [&](uint64_t) { landed++; };
            MUST(file->flush());
            peer.host->on_landed = {};
            CHECK_EQ(landed, 1U);
            CHECK_EQ(rig.array.commands[Op::flush], has_fua ? 1U : 2U);
        });
    }
}

TEST(the_descriptor_is_current_after_a_flush_however_slowly_it_is_written) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", GiB);
        MUST(fill(*file, 0, 4096, 1));
        MUST(file->flush());
        rig.array.faults.busy = 2;
        for (uint64_t blocks = 2; blocks < 20; blocks++) {
            MUST(fill(*file, blocks * MiB, 4096, 1));
            MUST(file->flush());
            CHECK_EQ(MUST(file->descriptor()).blocks, blocks);
        }
    });
}

TEST(a_flush_gives_up_on_an_array_that_keeps_being_reset) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", GiB);
        MUST(fill(*file, 0, 4096, 1));
        uint64_t flushes = rig.array.commands[Op::flush] = 0;
        // Each flush succeeds at its second attempt, and so may have come too late.
        peer.host->on_send = [&] {
            if (std::exchange(flushes, rig.array.commands[Op::flush]) != flushes &&
                flushes % 2 == 1)
                rig.array.reset();
        };
        const Instant start = rig.process.now();
        CHECK_FAILS(file->flush(), Code::timed_out, "");
        CHECK(rig.process.now() - start < 31s);
        peer.host->on_send = {};
        MUST(file->flush());
    });
}

TEST(what_a_writer_flushed_as_it_died_is_seen_with_and_without_the_lock) {
    for (const uint64_t size : {GiB, MiB}) {
        on_volume([&](Rig& rig) {
            const Peer writer = rig.peer();
            const auto file = make_file(writer, "/f", size);
            MUST(fill(*file, 0, 4096, 1));
            MUST(file->flush());
            MUST(fill(*file, 5 * MiB, 4096, 2));
            MUST(file->flush());
            writer.kill();
            rig.array.power_cycle(1ms);
            const Peer reader = rig.peer();
            for (const LockMode mode : {LockMode::free, LockMode::shared}) {
                const auto seen = MUST(reader->open_file(path_of("/f"), mode));
                CHECK(holds(*seen, 5 * MiB, 4096, 2));
                CHECK(!MUST(seen->describe(5 * MiB, 4096)).zeros);
                MUST(seen->close());
            }
        });
    }
}

TEST(a_first_write_is_one_command_and_the_rest_of_its_block_reads_as_zeros) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", GiB);
        MUST(fill(*file, 0, 4096, 1));
        rig.array.commands.clear();
        MUST(fill(*file, MiB + 8192, 4096, 2));
        CHECK(rig.array.commands == std::map<Op, uint64_t>{{Op::write, 1}});
        CHECK(holds(*file, MiB, 8192, 0) && holds(*file, MiB + 12288, MiB, 0));
        const Run run = MUST(file->describe(MiB, MiB));
        CHECK(run.zeros && run.allocated && run.length == 8192);
    });
}

TEST(thick_and_zeroed_files_take_their_space_at_once) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const uint64_t before = free_bytes(peer);
        for (const Provision provision : {Provision::thick, Provision::zeroed}) {
            const auto file = make_file(peer, "/f", 0, provision);
            MUST(file->resize(20 * MiB));
            MUST(file->discard(0, 20 * MiB));
            CHECK_EQ(free_bytes(peer), before - 20 * MiB);
            CHECK_EQ(MUST(file->describe(0, MiB)).zeros, provision == Provision::thick);
            CHECK(holds(*file, 19 * MiB, MiB, 0));
            CHECK_FAILS(file->resize(GiB), Code::no_space, "full");
            CHECK_EQ(MUST(file->size()), 20 * MiB);
            MUST(file->remove(path_of("/f")));
            CHECK_EQ(free_bytes(peer), before);
        }
    });
}

TEST(a_full_volume_gives_no_space_until_there_is_room_again) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", TiB);
        uint64_t blocks = 0;
        while (fill(*file, blocks * MiB, 4096, 3)) blocks++;
        CHECK_EQ(blocks * MiB, MUST(peer->space()).total_bytes);
        CHECK_FAILS(fill(*file, blocks * MiB, 4096, 3), Code::no_space, "the volume is full");
        MUST(file->discard(0, MiB));
        MUST(fill(*file, blocks * MiB + 4096, 4096, 4));
        CHECK(holds(*file, blocks * MiB, 4096, 0) && holds(*file, 0, 4096, 0) &&
              holds(*file, MiB, 4096, 3));
        CHECK_FAILS(file->resize(largest_file + 1), Code::too_large, "64 TiB");
    });
}

TEST(a_lost_array_cache_shows_no_old_bytes_and_fails_every_flush) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", GiB);
        MUST(fill(*file, 0, 64 * KiB, 1));
        rig.array.power_cycle(10ms);
        CHECK(holds(*file, 0, 64 * KiB, 0));
        CHECK_FAILS(file->flush(), Code::io, "lost its write cache");
        // Or werror=stop and cont would hide it from the guest.
        CHECK_FAILS(file->flush(), Code::io, "lost its write cache");
    });
}

TEST(a_rewrite_that_timed_out_but_landed_loses_no_earlier_write) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", GiB);
        MUST(fill(*file, 0, 4096, 1));
        peer.host->on_landed = [&](uint64_t) { rig.cut_off(peer, 60s); };
        CHECK_FAILS(fill(*file, 0, 512, 2), Code::timed_out, "");
        peer.host->on_landed = nullptr;
        rig.process.sleep(60s);
        MUST(file->flush());
        CHECK(holds(*file, 512, 3584, 1));
    });
}

TEST(mapping_memory_stays_within_its_bound) {
    on_volume({.size = 16 * GiB}, {}, [](Rig& rig) {
        const Peer peer{
            nullptr, MUST(open_volume(rig.array, rig.host(), {.mapping_cache_size = 256 * KiB}))};
        const auto file = make_file(peer, "/f", TiB);
        for (uint64_t index = 0; index < 300; index++) {
            MUST(fill(*file, index * GiB, 4096, index));
            CHECK(peer->mapping_cache_bytes() <= 256 * KiB);
        }
        for (uint64_t index = 0; index < 300; index++)
            CHECK(holds(*file, index * GiB, 4096, index));
    });
}
