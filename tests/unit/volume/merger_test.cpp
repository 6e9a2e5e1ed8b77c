// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/volume/rig.h"

using namespace vmfs;
using namespace vmfs::test;

namespace {

// Runs `request` for the numbers up to `count`, in order and all at once.
void at_once(Rig& rig, size_t count, const std::function<void(size_t)>& request) {
    size_t next = 0;
    MUST(for_each_parallel(rig.process, count, count, [&](size_t) {
        request(next++);
        return Result<>();
    }));
}

// The commands for writing and then reading 4 KiB at each multiple of `stride`.
uint64_t commands_for(Rig& rig, File& file, size_t count, uint64_t stride) {
    const auto byte = static_cast<uint8_t>(count + stride / KiB);
    rig.array.commands.clear();
    at_once(rig, count, [&](size_t at) { MUST(fill(file, at * stride, 4096, byte + at)); });
    at_once(rig, count, [&](size_t at) { CHECK(holds(file, at * stride, 4096, byte + at)); });
    return rig.array.commands[Op::write] + rig.array.commands[Op::read];
}

}  // namespace

TEST(only_neighbours_in_a_deep_queue_share_a_command) {
    on_volume([](Rig& rig) {
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", 4 * MiB, Provision::zeroed);
        MUST(fill(*file, 0, 4096, 1));
        CHECK(commands_for(rig, *file, 64, 4 * KiB) < 32);
        CHECK_EQ(commands_for(rig, *file, 64, 8 * KiB), 128U);
        CHECK_EQ(commands_for(rig, *file, 7, 4 * KiB), 14U);
    });
}

TEST(a_request_that_the_array_refuses_does_not_fail_its_neighbours) {
    on_volume([](Rig& rig) {
        constexpr size_t refused = 40;
        const Peer peer = rig.peer();
        const auto file = make_file(peer, "/f", 4 * MiB, Provision::thick);
        for (size_t at = 0; at < 64; at++) {
            if (at != refused) MUST(fill(*file, at * 4096, 4096, 1));
        }
        MUST(file->flush());
        rig.process.sleep(100ms);
        rig.array.is_pool_full = true;
        at_once(rig, 64, [&](size_t at) {
            CHECK_EQ(failed_with(fill(*file, at * 4096, 4096, 2), Code::no_space), at == refused);
        });
        rig.array.is_pool_full = false;
        for (size_t at = 0; at < 64; at++)
            CHECK(holds(*file, at * 4096, 4096, at == refused ? 0 : 2));
    });
}
