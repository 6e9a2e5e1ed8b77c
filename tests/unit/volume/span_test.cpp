// SPDX-License-Identifier: GPL-2.0-or-later
// Growth, spans, copies and raw device mappings.
#include "unit/volume/rig.h"
#include "volume/resignature.h"

using namespace vmfs;
using namespace vmfs::test;

static void on_named_volume(const std::function<void(Rig&)>& body) {
    for (const Locking locking : {Locking::compare_and_write, Locking::reserve})
        on_volume({.size = 40 * MiB, .device_id = "naa.6001"}, {.locking = locking}, body);
}

static std::unique_ptr<sim::Array> further_lun(Rig& rig, const std::string& id) {
    auto array =
        std::make_unique<sim::Array>(rig.simulator, LunInfo{.size = 48 * MiB, .device_id = id});
    array->name = "lun-" + id;
    return array;
}

static std::unique_ptr<sim::Array> copy_of(Rig& rig, const sim::Array& original,
                                           const std::string& id) {
    auto copy = further_lun(rig, id);
    copy->info.size = original.info.size;
    copy->medium = original.medium;
    return copy;
}

static LunOpener opener_of(sim::Array& array, const Peer& peer) {
    return [&array, host = peer.host] { return sim::open_lun(array, host); };
}

// A volume on two LUNs, with a file that lies on both.
static std::unique_ptr<sim::Array> span_with_file(Rig& rig) {
    auto second = further_lun(rig, "naa.6002");
    rig.array.neighbours = {second.get()};
    const Peer peer = rig.peer();
    MUST(peer->span(opener_of(*second, peer), false));
    const auto file = make_file(peer, "/f", 60 * MiB, Provision::thick);
    for (uint64_t at = 0; at < 60 * MiB; at += MiB) MUST(fill(*file, at, 4096, 1));
    MUST(file->close());
    return second;
}

static bool has_the_file(Volume& volume) {
    const auto file = MUST(volume.open_file(path_of("/f"), volume.reading_mode()));
    for (uint64_t at = 0; at < 60 * MiB; at += 7 * MiB) {
        if (!holds(*file, at, 4096, 1)) return false;
    }
    return file->close().has_value();
}

static Result<Uuid> resign(sim::Array& head, const std::shared_ptr<sim::Host>& host,
                           bool is_moved = false) {
    return resignature(*TRY(sim::open_lun(head, host)),
                       {is_moved, sim::finder_among(head.neighbours, host)});
}

TEST(a_writer_that_has_filled_the_volume_goes_on_after_another_member_grows_it) {
    on_named_volume([](Rig& rig) {
        const auto second = further_lun(rig, "naa.6002");
        rig.array.neighbours = {second.get()};
        const Peer writer = rig.peer();
        const auto file = make_file(writer, "/f", GiB);
        uint64_t at = 0;
        const auto fill_up = [&] {
            const uint64_t start = at;
            while (fill(*file, at, 4096, 1)) at += MiB;
            return at - start;
        };
        fill_up();
        const Peer admin = rig.peer();
        CHECK_FAILS(admin->grow(), Code::invalid, "at least 16 MiB");
        rig.array.info.size += 32 * MiB;
        const uint64_t gained = MUST(admin->grow());
        CHECK(gained >= 28 * MiB);
        CHECK_EQ(fill_up(), gained);
        const uint64_t spanned = MUST(admin->span(opener_of(*second, admin), false));
        CHECK_EQ(fill_up(), spanned);
        MUST(file->close());
        CHECK(holds(*MUST(admin->open_file(path_of("/f"), LockMode::shared)), at - MiB, 4096, 1));
        rig.must_be_sound();
    });
}

TEST(a_death_at_any_point_of_spanning_leaves_a_sound_volume_that_can_still_span) {
    on_named_volume([](Rig& rig) {
        const sim::Medium start = rig.array.medium;
        bool has_survived = false;
        for (uint64_t last = 1; !has_survived; last += 5) {
            const auto second = further_lun(rig, "naa.6002");
            rig.array.medium = start;
            rig.array.neighbours = {second.get()};
            has_survived = rig.until_death(last, [&](const Peer& peer) {
                return peer->span(opener_of(*second, peer), false).map([](uint64_t) {});
            });
            second->reset();
            rig.must_be_sound();
            const Peer heir = rig.peer();
            if (heir->layout().parts.empty()) MUST(heir->span(opener_of(*second, heir), false));
            CHECK(free_bytes(heir) > 64 * MiB);
            rig.must_be_sound();
        }
    });
}

TEST(a_member_that_loses_its_lease_while_spanning_leaves_the_lun_alone) {
    on_named_volume([](Rig& rig) {
        const auto second = further_lun(rig, "naa.6002");
        rig.array.neighbours = {second.get()};
        const Peer slow = rig.peer();
        // At its first command to the new LUN after it has taken the volume lock.
        slow.host->on_send = [&, has_paused = false]() mutable {
            if (second->commands[Op::read] < 5 || std::exchange(has_paused, true)) return;
            rig.array.unreachable_from = {slow.host.get()};
            const Peer other = rig.peer();
            MUST(other->span(opener_of(*second, other), false));
        };
        CHECK(!slow->span(opener_of(*second, slow), false));
        rig.process.sleep(1min);
        rig.must_be_sound();
    });
}

TEST(a_member_that_cannot_read_the_superblock_does_not_grow_over_what_another_has_added) {
    on_named_volume([](Rig& rig) {
        const Peer unaware = rig.peer();
        MUST(unaware->join());
        const auto second = span_with_file(rig);
        rig.damage(primary_area);
        CHECK_FAILS(unaware->span(opener_of(*second, unaware), false), Code::corrupt, "superblock");
        rig.array.info.size += 32 * MiB;
        CHECK_FAILS(unaware->grow(), Code::corrupt, "superblock");
        rig.damage(primary_area);  // which undoes it
        CHECK(has_the_file(*rig.peer().volume));
        rig.must_be_sound();
    });
}

TEST(a_missing_shrunken_or_foreign_lun_is_named) {
    on_named_volume([](Rig& rig) {
        const auto second = span_with_file(rig);
        CHECK_FAILS(sim::open_volume(*second, rig.host()), Code::exists,
                    "LUN 2 of the spanned volume");
        CHECK_FAILS(sim::format_array(*second, rig.host(), {}), Code::exists,
                    "LUN 2 of the spanned volume");
        const auto other = further_lun(rig, "naa.6003");
        MUST(sim::format_array(*other, rig.host(), {.label = "other"}));
        {
            const Peer peer = rig.peer();
            CHECK_FAILS(peer->span(opener_of(*other, peer), true), Code::exists,
                        "the volume other");
            CHECK_FAILS(peer->span(opener_of(*second, peer), true), Code::exists,
                        "LUN 2 of the volume");
            CHECK_FAILS(peer->span(opener_of(rig.array, peer), true), Code::exists,
                        "holds the volume");
        }
        second->info.size -= MiB;
        CHECK_FAILS(sim::open_volume(rig.array, rig.host()), Code::invalid,
                    "lun-naa.6002, and the LUN has shrunk");
        rig.array.neighbours = {other.get()};
        CHECK_FAILS(sim::open_volume(rig.array, rig.host()), Code::unreachable,
                    "missing: the device naa.6002, last seen as lun-naa.6002");
    });
}

TEST(repair_restores_the_tables_and_labels_of_a_span) {
    on_named_volume([](Rig& rig) {
        const auto second = span_with_file(rig);
        second->medium.write(0, Buffer(4096).bytes(), Durability::forced);
        rig.array.medium.write(0, Buffer(MiB).bytes(), Durability::forced);
        const auto report = MUST(MUST(sim::open_volume(rig.array, rig.host(), {}, backup_area))
                                     ->repair([](const Finding&) {}));
        CHECK_EQ(report.repaired.size(), size_t{2});
        CHECK(has_the_file(*rig.peer().volume));
        rig.must_be_sound();
    });
}

TEST(a_copy_is_read_as_it_is_and_never_written_or_mixed_with_the_original) {
    on_named_volume([](Rig& rig) {
        const auto second = span_with_file(rig);
        const auto head_copy = copy_of(rig, rig.array, "naa.7001");
        const auto second_copy = copy_of(rig, *second, "naa.7002");
        head_copy->neighbours = {second.get()};
        CHECK_FAILS(sim::open_volume(*head_copy, rig.host()), Code::unreachable,
                    "it is the original");
        CHECK_FAILS(resign(*head_copy, rig.host()), Code::unreachable, "it is the original");
        rig.array.neighbours = {second_copy.get()};
        CHECK_FAILS(sim::open_volume(rig.array, rig.host()), Code::unreachable, "it is a copy");
        CHECK_FAILS(resign(rig.array, rig.host()), Code::exists, "is not a copy");

        head_copy->neighbours = {second.get(), second_copy.get()};
        const auto copy = MUST(sim::open_volume(*head_copy, rig.host()));
        CHECK(copy->is_copy() && has_the_file(*copy));
        CHECK_FAILS(copy->open_file(path_of("/f"), LockMode::exclusive), Code::read_only,
                    "resignature");
        CHECK_EQ(head_copy->commands[Op::write] + head_copy->commands[Op::compare_and_write],
                 uint64_t{0});
    });
}

TEST(a_copy_taken_in_the_middle_of_a_transaction_is_read_through_its_journal) {
    on_named_volume([](Rig& rig) {
        std::vector<std::unique_ptr<sim::Array>> copies;
        const Peer peer = rig.peer();
        MUST(make_file(peer, "/a", 0)->close());
        MUST(peer->make_directory(path_of("/d"), {}));
        peer.host->on_send = [&] { copies.push_back(copy_of(rig, rig.array, "naa.7001")); };
        MUST(peer->rename(path_of("/a"), path_of("/d/a"), IfExists::fail));
        peer.host->on_send = {};
        for (const auto& array : copies) {
            const auto copy = MUST(sim::open_volume(*array, rig.host()));
            CHECK(copy->stat(path_of("/a")).has_value() != copy->stat(path_of("/d/a")).has_value());
        }
    });
}

TEST(hosts_that_resignature_at_once_agree_even_if_one_dies) {
    on_named_volume([](Rig& rig) {
        const auto second = span_with_file(rig);
        for (uint64_t last = 3; last < 150; last += 7) {
            const auto head = copy_of(rig, rig.array, "naa.7001");
            const auto part = copy_of(rig, *second, "naa.7002");
            head->neighbours = {second.get(), part.get()};
            std::set<Uuid> results;
            MUST(for_each_parallel(rig.process, 3, 3, [&](size_t number) -> Result<> {
                const auto host = rig.host();
                uint64_t left = number == 0 ? last : UINT64_MAX;
                host->on_send = [&] { host->is_dead = host->is_dead || --left == 0; };
                const auto uuid = resign(*head, host);
                if (uuid || number > 0) results.insert(TRY(Result<Uuid>(uuid)));
                host->on_send = {};
                return {};
            }));
            const auto volume = MUST(sim::open_volume(*head, rig.host()));
            CHECK(results == std::set{volume->layout().superblock.uuid});
            CHECK(*results.begin() != rig.layout.superblock.uuid);
            CHECK(!volume->is_copy() && has_the_file(*volume));
            CHECK(MUST(volume->check()).problems.empty());
        }
    });
}

TEST(a_moved_volume_keeps_its_identity_and_one_in_use_is_refused) {
    on_named_volume([](Rig& rig) {
        const auto second = span_with_file(rig);
        {
            const Peer user = rig.peer();
            MUST(user->join());
            CHECK_FAILS(resign(rig.array, rig.host(), true), Code::locked, "live member");
        }
        rig.array.info.device_id = "naa.7001";
        second->info.device_id = "naa.7002";
        CHECK(MUST(resign(rig.array, rig.host(), true)) == rig.layout.superblock.uuid);
        CHECK(!rig.peer()->is_copy() && has_the_file(*rig.peer().volume));
        rig.must_be_sound();
    });
}

TEST(a_mapping_finds_its_lun_by_id_and_is_guarded_by_its_lock_and_lease) {
    on_named_volume([](Rig& rig) {
        const auto decoy = further_lun(rig, "naa.6008");
        const auto device = further_lun(rig, "naa.6009");
        rig.array.neighbours = {decoy.get(), device.get()};
        const Peer peer = rig.peer();
        MUST(peer->map_device(path_of("/rdm"), {}, opener_of(*device, peer), false));
        const auto file = MUST(peer->open_file(path_of("/rdm"), LockMode::exclusive));
        CHECK_EQ(MUST(file->size()), 48 * MiB);
        MUST(fill(*file, 1000, 100, 4));
        std::array<uint8_t, 2> bytes{};
        device->medium.read(999, bytes);
        CHECK(bytes[0] == sim::Medium::old_byte && bytes[1] == 4);
        CHECK_FAILS(fill(*file, 48 * MiB, 512, 4), Code::no_space, "ends at");
        CHECK_FAILS(peer->snapshot(*file, path_of("/s"), IfExists::fail), Code::unsupported, "LUN");

        const Peer rival = rig.peer();
        CHECK_FAILS(rival->open_file(path_of("/rdm"), LockMode::exclusive), Code::locked,
                    "is locked by");
        rig.process.sleep(1s);
        // Only the volume's LUN is out of its reach, and it must leave the mapped one alone too.
        rig.array.unreachable_from = {peer.host.get()};
        const auto taken = MUST(rival->open_file(path_of("/rdm"), LockMode::exclusive));
        CHECK(!fill(*file, 0, 512, 5));
        CHECK(holds(*taken, 0, 512, sim::Medium::old_byte) && holds(*taken, 1000, 100, 4));
    });
}

TEST(a_lun_is_mapped_only_once_and_never_one_that_holds_a_volume) {
    on_named_volume([](Rig& rig) {
        const auto second = span_with_file(rig);
        const auto device = further_lun(rig, "naa.6009");
        const auto other = further_lun(rig, "naa.6003");
        MUST(sim::format_array(*other, rig.host(), {.label = "other"}));
        const Peer peer = rig.peer();
        const auto map = [&](std::string_view name, sim::Array& array) {
            return peer->map_device(path_of(name), {}, opener_of(array, peer), false);
        };
        const uint64_t files = MUST(peer->space()).free_files;
        CHECK_FAILS(map("/a", rig.array), Code::invalid, "the volume's own LUNs");
        CHECK_FAILS(map("/a", *second), Code::invalid, "the volume's own LUNs");
        CHECK_FAILS(map("/a", *other), Code::exists, "the volume other");
        MUST(map("/a", *device));
        CHECK_FAILS(map("/b", *device), Code::exists, "stands for it already");
        CHECK_FAILS(peer->span(opener_of(*device, peer), true), Code::exists,
                    "stands for it already");
        CHECK_FAILS(peer->open_file(path_of("/a"), LockMode::shared), Code::unreachable,
                    "naa.6009");
        CHECK_EQ(MUST(peer->space()).free_files, files - 1);
        rig.must_be_sound();
    });
}

TEST(a_mapping_that_its_caller_has_given_up_in_an_outage_leaves_the_volume_sound) {
    on_named_volume([](Rig& rig) {
        const auto device = further_lun(rig, "naa.6009");
        rig.array.neighbours = {device.get()};
        const uint64_t files = MUST(rig.peer()->space()).free_files;
        Result<> mapped = fail(Code::timed_out, "not yet");
        for (uint64_t last = 1; !mapped; last++) {
            const Peer peer = rig.peer();
            MUST(peer->join());
            uint64_t left = last;
            peer.host->on_send = [&] {
                if (--left == 0) rig.cut_off(peer, 3min);
            };
            mapped = peer->map_device(path_of("/rdm"), {}, opener_of(*device, peer), false);
            peer.host->on_send = {};
            rig.process.sleep(5min);
            (void)peer->remove(path_of("/rdm"));
        }
        CHECK_EQ(MUST(rig.peer()->space()).free_files, files);
        rig.must_be_sound();
    });
}
