// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/volume/rig.h"
#include "volume/geometry.h"

using namespace vmfs;
using namespace vmfs::test;

TEST(format_chooses_its_locking_by_trying) {
    on_array({.size = 64 * MiB}, [](Rig& rig) {
        rig.array.has_compare_and_write = false;
        CHECK_FAILS(format_array(rig.array, rig.host(), {.locking = Locking::compare_and_write}),
                    Code::unsupported, "COMPARE AND WRITE");
        CHECK_EQ(MUST(format_array(rig.array, rig.host(), {})).superblock.locking,
                 Locking::reserve);
    });
}

TEST(format_refuses_a_volume_and_even_by_force_a_live_member) {
    on_volume([](Rig& rig) {
        CHECK_FAILS(format_array(rig.array, rig.host(), {}), Code::exists,
                    "already holds a vmfs-cluster volume");
        const Peer peer = rig.peer("vm1");
        MUST(peer->join());
        CHECK_FAILS(format_array(rig.array, rig.host(), {.force = true}), Code::locked,
                    "vm1 (host kvm2, pid 4411)");
        peer.kill();
        CHECK(MUST(format_array(rig.array, rig.host(), {.force = true})).superblock.uuid !=
              rig.layout.superblock.uuid);
    });
}

TEST(a_newer_format_or_a_bad_checksum_is_named) {
    on_volume([](Rig& rig) {
        const auto lun = MUST(Lun::open(rig.process, "lun", rig.array.paths_for(rig.host()), {}));
        const Disk disk = MUST(read_superblock(*lun, primary_area)).disk;
        const auto store = [&](const std::function<void(Superblock&)>& change) {
            Layout layout = rig.layout;
            change(layout.superblock);
            MUST(disk.write(layout.records(disk, primary_area)));
        };
        store([](Superblock& superblock) { superblock.version++; });
        CHECK_FAILS(open_volume(rig.array, rig.host()), Code::unsupported, "version 2");
        store([](Superblock& superblock) { superblock.incompatible_features = 4; });
        CHECK_FAILS(open_volume(rig.array, rig.host()), Code::unsupported, "0x4");
        store([](Superblock& superblock) {
            superblock.write_features = superblock.compatible_features = 2;
        });
        CHECK_FAILS(rig.peer()->join(), Code::unsupported, "0x2");
        rig.damage(primary_area);
        CHECK_FAILS(open_volume(rig.array, rig.host()), Code::corrupt, "checksum");
    });
}

TEST(every_layout_fits_its_lun_and_is_aligned_to_it) {
    for (uint64_t size = smallest_volume; size <= largest_volume;
         size = round_up(size * 17 / 10, 4096)) {
        for (const uint32_t sector : {512U, 4096U}) {
            const LunInfo lun{.size = size,
                              .sector_size = sector,
                              .physical_block_size = 4096,
                              .unmap_granularity = 15 * MiB,
                              .first_aligned = sector == 512 ? 3584U : 0U};
            const Layout layout = MUST(plan_layout(lun));
            for (const SystemFile& file : layout.files) {
                CHECK_EQ(file.flaw(), "");
                if (size >= 8 * TiB) CHECK(file.cluster_count() >= layout.superblock.slot_count);
                CHECK_EQ(file.address_of(0).value % 4096, lun.first_aligned);
                CHECK(file.index_of(file.address_of(file.resource_count - 1)) ==
                      file.resource_count - 1);
            }
            const SystemFile& blocks = *layout.files_of(Resource::file_block).front();
            CHECK(blocks.end().value <= size &&
                  blocks.resource_count * block_size >= size / 10 * 6);
            const uint64_t last_group =
                blocks.address_of((blocks.group_count() - 1) * blocks.per_group()).value;
            if (size >= GiB) CHECK_EQ(last_group % lun.unmap_granularity, lun.first_aligned);
            if (size >= 2 * GiB) CHECK_EQ(layout.superblock.slot_count, 2048);
        }
    }
    CHECK_FAILS(plan_layout({.size = MiB}), Code::invalid, "32 MiB");
}
