// SPDX-License-Identifier: GPL-2.0-or-later
// UNMAP, low space, a full array, and the data mover.
#include "unit/volume/rig.h"
#include "volume/block_list.h"
#include "volume/mover.h"

using namespace vmfs;
using namespace vmfs::test;
using Offloading = sim::Array::Offloading;

static void on_thin_volume(const std::function<void(Rig&)>& body) {
    on_volume({.size = 64 * MiB, .max_unmap = 4 * MiB, .device_id = "naa.6001"}, {}, body);
}

static uint64_t array_mapped(const Peer& peer) {
    return MUST(peer->usage()).array_mapped.value_or(UINT64_MAX);
}

TEST(a_tool_has_unmapped_what_it_deleted_when_it_leaves) {
    on_thin_volume([](Rig& rig) {
        MUST(fill(*make_file(rig.peer(), "/kept", MiB), 0, MiB, 1));
        MUST(fill(*make_file(rig.peer(), "/gone", 20 * MiB), 0, 20 * MiB, 2));
        const uint64_t before = array_mapped(rig.peer());
        MUST(rig.peer()->remove(path_of("/gone")));
        CHECK(before - array_mapped(rig.peer()) > 19 * MiB);
        const Peer peer = rig.peer();
        const auto kept = MUST(peer->open_file(path_of("/kept"), LockMode::shared));
        CHECK(holds(*kept, 0, MiB, 1));
        CHECK_EQ(MUST(peer->usage(kept->id())).array_mapped.value_or(0), MiB);
    });
}

TEST(a_resident_member_unmaps_at_its_rate_and_another_finishes_after_its_death) {
    on_thin_volume([](Rig& rig) {
        const Peer peer = rig.peer_with({.unmap_rate = 2 * MiB, .is_resident = true});
        const auto file = make_file(peer, "/f", 30 * MiB);
        MUST(fill(*file, 0, 30 * MiB, 1));
        const uint64_t before = array_mapped(peer);
        MUST(file->discard(0, 30 * MiB));
        rig.process.sleep(5s);
        const uint64_t sent = peer->offloads().unmapped_bytes;
        CHECK(sent >= 8 * MiB && sent <= 13 * MiB);
        peer.kill();
        const Peer heir = rig.peer_with({.is_resident = true});
        MUST(heir->join());
        rig.process.sleep(1min);
        CHECK(before - array_mapped(heir) > 29 * MiB);
    });
}

TEST(a_block_that_is_given_out_again_before_its_unmap_keeps_its_data) {
    on_thin_volume([](Rig& rig) {
        const Peer lazy = rig.peer_with({.unmap_rate = 0});
        const uint64_t all = free_bytes(lazy);
        MUST(make_file(lazy, "/old", all, Provision::thick)->remove(path_of("/old")));
        const auto file = make_file(lazy, "/new", all, Provision::thick);
        for (uint64_t at = 0; at < all; at += MiB) MUST(fill(*file, at, 4096, 5));
        MUST(file->flush());
        MUST(rig.peer()->reclaim(true));
        CHECK_EQ(rig.array.commands[Op::unmap], uint64_t{0});
        for (uint64_t at = 0; at < all; at += MiB) CHECK(holds(*file, at, 4096, 5));
    });
}

TEST(low_space_is_told_once_and_so_is_its_end) {
    on_volume([](Rig& rig) {
        std::vector<bool> alerts;
        const Peer peer = rig.peer_with(
            {.on_space = [&](const SpaceAlert& alert) { alerts.push_back(alert.is_low); },
             .is_resident = true});
        const auto file = make_file(peer, "/f", free_bytes(peer) - 2 * MiB, Provision::thick);
        rig.process.sleep(100ms);
        CHECK(alerts == std::vector{true});
        rig.process.sleep(5min);
        MUST(file->resize(MiB));
        rig.process.sleep(1min);
        CHECK((alerts == std::vector{true, false}));
    });
}

TEST(an_array_whose_pool_is_full_gives_no_space_and_costs_no_slot) {
    on_thin_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", 8 * GiB, Provision::thin);
        for (uint64_t leaf = 0; leaf < 12; leaf++) MUST(fill(*file, leaf * leaf_span, 4096, 1));
        MUST(file->flush());
        // The next commit is longer than any before it, so its journal needs space too.
        for (uint64_t leaf = 0; leaf < 12; leaf++) {
            for (const uint64_t block : {0, 6, 12})
                MUST(fill(*file, leaf * leaf_span + block * MiB + 4096, 4096, 2));
        }
        rig.array.is_pool_full = true;
        CHECK_FAILS(fill(*file, 64 * KiB, 4096, 3), Code::no_space, "behind the LUN is full");
        CHECK_FAILS(file->flush(), Code::no_space, "behind the LUN is full");
        rig.array.is_pool_full = false;
        MUST(file->flush());
        CHECK(holds(*file, 11 * leaf_span + 4096, 4096, 2));
        CHECK(peer->member()->status().state == LeaseState::live);
        rig.must_be_sound();
    });
}

// In these two, the first transaction fits the part of the journal that the array has space
// behind, and the second does not.
TEST(a_deletion_that_a_full_pool_cuts_short_is_finished_later) {
    enum class By { leaving, resident, takeover };
    for (const By by : {By::leaving, By::resident, By::takeover}) {
        for (const bool is_open : {false, true}) {
            on_volume({.size = 256 * MiB}, {}, [&](Rig& rig) {
                const Peer maker = rig.peer();
                const uint64_t all = free_bytes(maker);
                MUST(make_file(maker, "/f", 200 * MiB, Provision::thick)->close());
                Peer peer = rig.peer_with({.is_resident = by == By::resident});
                auto file = MUST(peer->open_file(path_of("/f"), LockMode::exclusive));
                MUST(file->set_attributes({}, 0));
                if (!is_open) MUST(file->close());
                rig.array.is_pool_full = true;
                CHECK_FAILS(is_open ? file->remove(path_of("/f")) : peer->remove(path_of("/f")),
                            Code::no_space, "behind the LUN is full");
                file.reset();
                CHECK_FAILS(peer->stat(path_of("/f")), Code::not_found, "");
                if (by == By::takeover) peer.volume.reset();
                rig.array.is_pool_full = false;
                if (by == By::leaving) peer.volume.reset();
                if (by == By::resident) rig.process.sleep(1min);
                CHECK_EQ(MUST(rig.peer()->recover()).size(), by == By::takeover ? 1 : 0);
                CHECK_EQ(free_bytes(rig.peer()), all);
                rig.must_be_sound();
            });
        }
    }
}

TEST(what_a_shrink_could_not_free_does_not_come_back_when_the_file_grows) {
    // Freeing so many blocks takes more of the journal than the array has backed so far.
    constexpr uint64_t size = 384 * MiB;
    for (const bool grows_by_writing : {true, false}) {
        on_volume({.size = GiB}, {}, [&](Rig& rig) {
            const Peer maker = rig.peer();
            auto file = make_file(maker, "/f", size);
            for (uint64_t at = 0; at < size; at += MiB) MUST(fill(*file, at, 4096, 1));
            MUST(file->close());
            const Peer peer = rig.peer();
            const auto same = MUST(peer->open_file(path_of("/f"), LockMode::exclusive));
            MUST(same->set_attributes({}, 0));
            rig.array.is_pool_full = true;
            CHECK_FAILS(same->resize(MiB), Code::no_space, "behind the LUN is full");
            rig.array.is_pool_full = false;
            CHECK_EQ(MUST(same->size()), MiB);
            MUST(grows_by_writing ? fill(*same, size - MiB, 4096, 2) : same->resize(size));
            CHECK(holds(*same, 0, 4096, 1) && holds(*same, 50 * MiB, 4096, 0));
            MUST(same->close());
            rig.must_be_sound();
        });
    }
}

TEST(zeroing_and_copying_are_right_whether_the_array_offloads_pretends_or_fails) {
    for (const auto& [offloading, failure_odds] :
         {std::pair(Offloading::real, 0), std::pair(Offloading::real, 3),
          std::pair(Offloading::pretended, 0), std::pair(Offloading::none, 0)}) {
        on_thin_volume([&, how = offloading, odds = failure_odds](Rig& rig) {
            rig.array.offloading = how;
            rig.array.faults.failed_offload = odds;
            const Peer peer = rig.peer();
            CHECK(holds(*make_file(peer, "/zeroed", 8 * MiB, Provision::zeroed), 0, 8 * MiB, 0));

            const auto source = make_file(peer, "/source", 20 * MiB);
            MUST(fill(*source, MiB, 8 * MiB + 512, 7));
            MUST(source->flush());
            const auto copy = make_file(peer, "/copy", 20 * MiB);
            MUST(move_data(rig.process, *source, *copy, {.length = 20 * MiB, .is_blank = true}));
            MUST(copy->flush());
            CHECK(holds(*copy, 0, MiB, 0) && holds(*copy, MiB, 8 * MiB + 512, 7));
            CHECK(holds(*copy, 9 * MiB + 512, MiB, 0));
            CHECK_EQ(MUST(copy->descriptor()).allocated(), 9 * MiB);

            const uint64_t offloaded =
                peer->offloads().zeroed_bytes + peer->offloads().copied_bytes;
            if (odds == 0) CHECK_EQ(offloaded, how == Offloading::real ? 16 * MiB : 0);
            if (odds != 0) CHECK(offloaded > 0 && offloaded < 16 * MiB);
        });
    }
}

TEST(a_range_is_moved_over_old_data_with_its_holes_and_can_be_cancelled) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", 16 * MiB);
        MUST(fill(*file, 1000, MiB, 1));
        MUST(fill(*file, 8 * MiB, 8 * MiB, 2));
        MUST(move_data(rig.process, *file, *file,
                       {.from = 0, .to = 8 * MiB + 7, .length = 4 * MiB}));
        CHECK(holds(*file, 8 * MiB, 7, 2) && holds(*file, 8 * MiB + 7, 1000, 0));
        CHECK(holds(*file, 8 * MiB + 1007, MiB, 1) &&
              holds(*file, 9 * MiB + 1007, 3 * MiB - 1000, 0));
        CHECK(holds(*file, 12 * MiB + 7, MiB, 2));
        CHECK(!MUST(file->describe(10 * MiB + 512 * KiB, MiB)).allocated);
        CHECK_FAILS(move_data(rig.process, *file, *file, {.to = MiB, .length = 2 * MiB}),
                    Code::invalid, "itself");
        const auto stop = [](uint64_t) -> Result<> { return fail(Code::cancelled, "stopped"); };
        CHECK_FAILS(move_data(rig.process, *file, *file,
                              {.from = 12 * MiB, .length = 4 * MiB, .progress = stop}),
                    Code::cancelled, "stopped");
        CHECK(holds(*file, 2 * MiB, MiB, 0));
    });
}

TEST(what_a_client_writes_to_opened_blocks_reaches_the_file_and_not_its_snapshot) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto disk = make_file(peer, "/disk", 4 * MiB);
        MUST(fill(*disk, 0, 8192, 1));
        const auto snapshot = take_snapshot(peer, *disk, "/snapshot");
        uint64_t listed = 0;
        for (const PlacedRange& range : MUST(open_blocks(rig.process, *disk, 4096, 2 * MiB))) {
            std::vector<uint8_t> bytes(range.length);
            rig.array.medium.read(range.address.value, bytes);
            CHECK_EQ(std::ranges::count(bytes, 1), ptrdiff_t{range.offset == 4096 ? 4096 : 0});
            CHECK_EQ(std::ranges::count(bytes, sim::Medium::old_byte), ptrdiff_t{0});
            std::ranges::fill(bytes, 2);
            rig.array.medium.write(range.address.value, bytes, Durability::forced);
            listed += range.length;
        }
        CHECK_EQ(listed, 2 * MiB);
        CHECK(holds(*disk, 0, 4096, 1) && holds(*disk, 4096, 2 * MiB, 2));
        CHECK(holds(*snapshot, 0, 8192, 1) && holds(*snapshot, 8192, MiB, 0));
    });
}

TEST(a_member_that_lingers_is_taken_over_that_much_later_by_whoever_waits) {
    const std::array<std::function<void(const Peer&)>, 3> waits{
        [](const Peer& peer) { MUST(peer->remove(path_of("/f"))); },
        [](const Peer& peer) { MUST(peer->open_file(path_of("/f"), LockMode::exclusive)); },
        [](const Peer& peer) { CHECK_EQ(MUST(peer->recover()).size(), 1); }};
    for (const auto& wait : waits) {
        on_volume([&](Rig& rig) {
            make_file(rig.peer(), "/f", MiB);
            const Peer lender = rig.peer_with({.linger = 3min});
            const auto lent = MUST(lender->open_file(path_of("/f"), LockMode::shared));
            lender.kill();
            const Instant death = rig.process.now();
            wait(rig.peer());
            CHECK_EQ((rig.process.now() - death) / 10s, 20);
        });
    }
}
