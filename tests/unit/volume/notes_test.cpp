// SPDX-License-Identifier: GPL-2.0-or-later
// Notes, and the bitmaps that rest on them.
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

static StoredBitmap some_bitmap(std::string name, uint64_t file_size) {
    StoredBitmap bitmap{std::move(name), 512, true, true, file_size};
    bitmap.bits.assign(file_size / 512 / 8, 0x5a);
    return bitmap;
}

TEST(notes_follow_a_rename_are_read_without_the_lock_and_stay_out_of_snapshots) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", MiB);
        const std::vector<uint8_t> value(7000, 3);
        MUST(file->set_note({"vault", value}));
        CHECK_FAILS(file->set_note({"more", value}), Code::too_large, "notes");
        CHECK(MUST(rig.peer()->notes(path_of("/f"))).at(0).value == value);
        CHECK(MUST(take_snapshot(peer, *file, "/snapshot")->notes()).empty());
        MUST(file->close());
        MUST(peer->rename(path_of("/f"), path_of("/g"), IfExists::fail));
        CHECK_EQ(MUST(peer->notes(path_of("/g"))).size(), size_t{1});
        MUST(peer->remove(path_of("/g")));
        rig.must_be_sound();
    });
}

TEST(a_file_with_a_warning_is_refused_until_that_is_withdrawn) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        auto file = make_file(peer, "/f", MiB);
        MUST(file->set_note({"vault", {}, "kvm2 has newer data"}));
        CHECK_FAILS(peer->snapshot(*file, path_of("/s"), IfExists::fail), Code::locked,
                    "kvm2 has newer");
        MUST(file->close());
        CHECK_FAILS(peer->open_file(path_of("/f"), LockMode::shared), Code::locked,
                    "kvm2 has newer");
        CHECK_FAILS(peer->remove(path_of("/f")), Code::locked, "kvm2 has newer");
        file = MUST(peer->open_file(path_of("/f"), LockMode::exclusive, Volume::IfStale::open));
        MUST(file->set_note({"vault"}));
        MUST(file->close());
        MUST(peer->remove(path_of("/f")));
    });
}

TEST(bitmaps_are_consistent_until_anything_changes_the_data) {
    const std::vector<std::function<Result<>(const Peer&, File&)>> changes{
        [](const Peer&, File& file) { return fill(file, 0, 512, 1); },
        [](const Peer&, File& file) { return file.write_zeros(0, MiB, Space::keep); },
        [](const Peer&, File& file) { return file.discard(0, MiB); },
        [](const Peer&, File& file) { return file.resize(MiB); },
        [](const Peer&, File& file) { return file.offload_zeros(MiB, MiB); },
        [](const Peer& peer, File& file) { return peer->revert(file, path_of("/snapshot")); }};
    for (const auto& change : changes) {
        on_volume([&](Rig& rig) {
            const std::vector bitmaps{some_bitmap("a", 6 * GiB), some_bitmap("b", 6 * GiB)};
            const Peer peer = rig.peer();
            auto file = make_file(peer, "/f", 6 * GiB);
            MUST(fill(*file, 4096, 4096, 1));
            MUST(file->store_bitmaps(bitmaps, true));
            CHECK(MUST(take_snapshot(peer, *file, "/snapshot")->bitmaps(true)).empty());
            MUST(file->close());
            file = MUST(peer->open_file(path_of("/f"), LockMode::exclusive));
            CHECK(MUST(file->bitmaps(true)) == bitmaps);
            MUST(change(peer, *file));
            peer.kill();
            const Peer heir = rig.peer();
            const auto found =
                MUST(MUST(heir->open_file(path_of("/f"), LockMode::shared))->bitmaps(true));
            CHECK(found.size() == 2 && !found[0].is_consistent && !found[1].is_consistent);
            rig.must_be_sound();
        });
    }
}

TEST(removing_the_last_bitmap_frees_its_space) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", GiB);
        const uint64_t before = free_bytes(peer);
        MUST(file->store_bitmaps({some_bitmap("a", GiB)}, true));
        CHECK_EQ(free_bytes(peer), before - MiB);
        MUST(file->store_bitmaps({}, false));
        CHECK_EQ(free_bytes(peer), before);
    });
}
