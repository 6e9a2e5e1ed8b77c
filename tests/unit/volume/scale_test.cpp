// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

static uint64_t reads_to_open(Rig& rig, std::string_view path) {
    const Peer peer = rig.peer();
    MUST(peer->join());
    rig.array.commands.clear();
    const auto file = MUST(peer->open_file(path_of(path), LockMode::exclusive));
    return rig.array.commands[Op::read];
}

TEST(a_volume_of_256_tib_holds_a_file_of_64_tib) {
    on_volume({.size = 256 * TiB}, {}, [](Rig& rig) {
        const Peer peer = rig.peer();
        const uint64_t before = free_bytes(peer);
        CHECK(before > 255 * TiB);
        auto file = make_file(peer, "/huge", 64 * TiB);
        const std::array places{uint64_t{0}, 7 * GiB, 5 * TiB, 64 * TiB - 4096};
        for (const uint64_t offset : places) MUST(fill(*file, offset, 4096, 8));
        MUST(file->close());

        file = MUST(peer->open_file(path_of("/huge"), LockMode::shared));
        rig.array.commands.clear();
        std::vector<uint64_t> found;
        for (uint64_t offset = 0; offset < 64 * TiB;) {
            const Run run = MUST(file->describe(offset, 64 * TiB - offset));
            if (!run.zeros && holds(*file, offset, run.length, 8)) found.push_back(offset);
            offset += run.length;
        }
        CHECK(std::ranges::equal(found, places));
        CHECK(rig.array.commands[Op::read] < 500);
        MUST(make_file(peer, "/thick", 100 * GiB, Provision::thick)->remove(path_of("/thick")));
        MUST(file->remove(path_of("/huge")));
        CHECK_EQ(free_bytes(peer), before);
    });
}

// It takes 443 clusters, each of which is locked, written and unlocked.
TEST(a_thick_file_of_100_gib_takes_four_commands_for_each_cluster) {
    const auto count_commands = [](Rig& rig) {
        const Peer peer = rig.peer();
        rig.array.commands.clear();
        MUST(make_file(peer, "/thick", 100 * GiB, Provision::thick)->close());
        uint64_t commands = 0;
        for (const auto& [op, count] : rig.array.commands) commands += count;
        CHECK(commands < uint64_t{4} * 443);
    };
    in_both_locking_modes(count_commands, 110 * GiB);
}

TEST(opening_one_of_100000_files_reads_no_more_than_opening_the_only_one) {
    on_volume({.size = TiB}, {}, [](Rig& rig) {
        constexpr uint64_t count = 100'000;
        const Peer peer = rig.peer();
        MUST(make_file(peer, "/first", 0)->close());
        const uint64_t alone = reads_to_open(rig, "/first");
        for (uint64_t index = 1; index < count; index++) {
            const VolumePath path = path_of(fmt::format("/vm-{}", index));
            MUST(MUST(peer->create_file(path, {}, IfExists::fail))->link(path, IfExists::fail));
        }
        CHECK_EQ(reads_to_open(rig, "/first"), alone);
        CHECK_EQ(reads_to_open(rig, "/vm-77777"), alone);
        const CheckReport report = MUST(peer->check());
        CHECK(report.problems.empty());
        CHECK_EQ(report.files, count);
    });
}
