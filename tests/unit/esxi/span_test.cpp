// SPDX-License-Identifier: GPL-2.0-or-later
#include <isa-l/crc.h>

#include "unit/esxi/rig.h"

namespace vmfs::esxi::testing {
namespace {

const VolumePlan three_luns{.stretches = {{0, 256 * MiB}, {1, 256 * MiB}, {2, 256 * MiB}}};
constexpr uint64_t partition_start = 5 * MiB;

// Moves the rig's only LUN into a partition of a larger disk, and returns its length.
uint64_t move_into_partition(Rig& rig) {
    rig.builder.add_text("/file", "inside", {Shape::blocks});
    rig.builder.finish();
    const uint64_t length = MUST(rig.luns[0]->size());
    SparseStore disk(partition_start + length + MiB);
    for (const auto& [offset, page] : rig.luns[0]->pages())
        disk.put(partition_start + offset, page);
    *rig.luns[0] = disk;
    return length;
}

void put_mbr_entry(SparseStore& disk, uint64_t record, uint64_t index, uint8_t type, uint64_t start,
                   uint64_t length) {
    disk.put<uint8_t>(record + 446 + 16 * index + 4, type);
    disk.put<uint32_t>(record + 446 + 16 * index + 8, start / 512);
    disk.put<uint32_t>(record + 446 + 16 * index + 12, length / 512);
    disk.put<uint16_t>(record + 510, 0xaa55);
}

// Both copies, with another partition first.
void put_gpt(SparseStore& disk, uint64_t sector, uint64_t length) {
    const uint64_t last = MUST(disk.size()) / sector - 1;
    put_mbr_entry(disk, 0, 0, 0xee, 512, 512);
    const Buffer table(16 * KiB);
    store_le<uint64_t>(table.bytes(), 0, 0x1234);
    store_le<uint64_t>(table.bytes(), 128, 0x11db400faa31e02a);
    store_le<uint64_t>(table.bytes(), 136, 0xb8d111290c009095);
    store_le<uint64_t>(table.bytes(), 160, partition_start / sector);
    store_le<uint64_t>(table.bytes(), 168, (partition_start + length) / sector - 1);
    for (const uint64_t at : {uint64_t{1}, last}) {
        const uint64_t table_at = at == 1 ? 2 : last - 32;
        const Buffer header(92);
        std::copy_n("EFI PART", 8, header.data());
        store_le<uint32_t>(header.bytes(), 12, 92);
        store_le<uint64_t>(header.bytes(), 72, table_at);
        store_le<uint32_t>(header.bytes(), 80, 128);
        store_le<uint32_t>(header.bytes(), 84, 128);
        store_le<uint32_t>(header.bytes(), 88, crc32_gzip_refl(0, table.data(), table.size()));
        store_le<uint32_t>(header.bytes(), 16, crc32_gzip_refl(0, header.data(), 92));
        disk.put(at * sector, header.bytes());
        disk.put(table_at * sector, table.bytes());
    }
}

void check_partition(Rig& rig, unsigned number) {
    CHECK(MUST(recognise(rig.devices[0])));
    const auto volume = MUST(rig.try_open());
    CHECK_EQ(volume->info().parts.at(0).partition, number);
    CHECK_EQ(MUST(read_text(*volume, "/file")), "inside");
}

// A file with bytes on both sides of each of the volume's `seams`.
void check_across(Rig& rig, const std::vector<uint64_t>& seams) {
    SparseStore content = content_with(2 * MiB, {MiB - 2500});
    for (const uint64_t seam : seams) {
        rig.builder.skip_to(seam - MiB);
        rig.builder.add_file(fmt::format("/{}", seam), content);
    }
    Volume& volume = rig.open();
    for (const uint64_t seam : seams) check_content(volume, fmt::format("/{}", seam), content);
}

}  // namespace

TEST(info_describes_the_volume) {
    on_both_versions([](Rig& rig) {
        const VolumeInfo& info = rig.open().info();
        CHECK_EQ(info.version, rig.six ? 6 : 5);
        CHECK_EQ(info.label, "datastore1");
        CHECK_EQ(info.uuid, "60000001-00000002-abcd-020000000001");
        CHECK_EQ(info.size, 2 * GiB);
        CHECK_EQ(info.parts.at(0).bytes, 2 * GiB);
    });
}

TEST(other_devices_are_not_recognised) {
    on_volume({}, [](Rig& rig) {
        for (const uint64_t size : {uint64_t{0}, uint64_t{511}, 3 * MiB}) {
            *rig.luns[0] = random_content(size);
            CHECK(!MUST(recognise(rig.devices[0])));
            CHECK_FAILS(rig.try_open(), Code::unformatted, "lun0 holds no VMware volume");
        }
    });
}

TEST(a_volume_without_a_volume_manager_opens) {
    on_both_versions([](Rig& rig) { check_across(rig, {GiB}); }, {.volume_manager = false});
}

TEST(a_gpt_partition_is_found_in_either_copy_at_either_sector_size) {
    for (const uint64_t sector : {512, 4096}) {
        on_volume({}, [&](Rig& rig) {
            SparseStore& disk = *rig.luns[0];
            put_gpt(disk, sector, move_into_partition(rig));
            check_partition(rig, 2);
            disk.put<uint8_t>(2 * sector + 161, 0x77);
            check_partition(rig, 2);
            disk.put<uint8_t>(MUST(disk.size()) - sector + 72, 0x77);
            CHECK_FAILS(rig.try_open(), Code::corrupt, "both copies");
        });
    }
}

TEST(primary_and_logical_mbr_partitions_are_found) {
    on_volume({.version = 5}, [](Rig& rig) {
        SparseStore& disk = *rig.luns[0];
        const uint64_t length = move_into_partition(rig);
        put_mbr_entry(disk, 0, 0, 0x83, MiB, MiB);
        put_mbr_entry(disk, 0, 2, 0xfb, partition_start, length);
        check_partition(rig, 3);

        put_mbr_entry(disk, 0, 2, 0x05, 2 * MiB, length + 3 * MiB);
        put_mbr_entry(disk, 2 * MiB, 0, 0x82, 512, 512);
        put_mbr_entry(disk, 2 * MiB, 1, 0x05, 2 * MiB, length + MiB);
        put_mbr_entry(disk, 4 * MiB, 0, 0xfb, MiB, length);
        check_partition(rig, 6);

        put_mbr_entry(disk, 4 * MiB, 1, 0x05, 0, MiB);
        CHECK_FAILS(rig.try_open(), Code::corrupt, "loop");
    });
}

TEST(a_volume_is_never_read_past_its_partition_or_its_image) {
    on_both_versions([](Rig& rig) {
        SparseStore& disk = *rig.luns[0];
        const uint64_t length = move_into_partition(rig);
        put_gpt(disk, 512, length - 512);
        CHECK_FAILS(rig.try_open(), Code::corrupt, "partition 2 of lun0 is cut off");
        put_gpt(disk, 512, length);
        for (const uint64_t size :
             {partition_start + length - 1, partition_start + MiB + 512, MiB}) {
            MUST(disk.resize(size));
            CHECK(MUST(recognise(rig.devices[0])));
            CHECK_FAILS(rig.try_open(), Code::corrupt, "is cut off");
        }
    });
}

TEST(a_span_reads_across_its_luns_in_any_order) {
    on_both_versions(
        [](Rig& rig) {
            std::swap(rig.devices[0], rig.devices[2]);
            check_across(rig, {256 * MiB, 512 * MiB});
        },
        three_luns);
}

TEST(a_lun_that_was_grown_later_holds_two_parts_of_a_span) {
    on_both_versions(
        [](Rig& rig) {
            check_across(rig, {256 * MiB, 512 * MiB});
        },
        {.stretches = {{0, 256 * MiB}, {1, 256 * MiB}, {0, 256 * MiB}}});
}

TEST(extent_tables_go_on_in_further_regions) {
    on_volume({.version = 5, .stretches = {{0, 5 * TiB}}, .tables_per_region = 2}, [](Rig& rig) {
        check_across(rig, {2 * TiB, 4 * TiB});
        rig.luns[0]->put<uint64_t>(MiB + 0xc2, MiB);
        CHECK_FAILS(rig.try_open(), Code::corrupt, "loop");
        rig.luns[0]->put<uint64_t>(MiB + 0xc2, 0);
        CHECK_FAILS(rig.try_open(), Code::corrupt, "end 4096 entries early");
    });
}

TEST(a_missing_lun_of_a_span_is_named) {
    on_both_versions(
        [](Rig& rig) {
            rig.builder.finish();
            const auto without = [&](ptrdiff_t lun) {
                auto devices = rig.devices;
                devices.erase(devices.begin() + lun);
                return Volume::open(rig.runtime, devices);
            };
            CHECK_FAILS(without(0), Code::not_found, "first LUN is missing");
            CHECK_FAILS(without(1), Code::not_found,
                        "LUN 2 is missing, which ESXi calls naa.6001:1;");
            CHECK_FAILS(without(2), Code::not_found,
                        "LUN 3 is missing, which ESXi calls naa.6002:1;");
            CHECK_FAILS(Volume::open(rig.runtime, {rig.devices[0]}), Code::not_found,
                        "spans 3 LUNs, and lacks 2. LUN 2 is missing");
        },
        three_luns);
}

TEST(copies_and_strangers_do_not_join_a_span) {
    on_volume(three_luns, [](Rig& rig) {
        rig.builder.finish();
        rig.devices.push_back({"copy", std::make_shared<SparseStore>(*rig.luns[1])});
        CHECK_FAILS(rig.try_open(), Code::invalid, "lun1 and copy are the same LUN");
        rig.devices.back() = Rig(rig.runtime, {.identity = 2}).devices[0];
        CHECK_FAILS(rig.try_open(), Code::invalid, "different VMware volumes");
        rig.devices.pop_back();
        rig.luns[2]->put<uint32_t>(MiB + 4096 + 0x64, 2);
        CHECK_FAILS(rig.try_open(), Code::invalid, "different snapshots");
        rig.luns[2]->put<uint32_t>(MiB + 4096 + 0x64, 1);
        rig.luns[2]->put<uint64_t>(MiB + 8192 + 0x80000 + 0x11, 511 * MiB);
        CHECK_FAILS(rig.try_open(), Code::corrupt, "overlap");
    });
}

}  // namespace vmfs::esxi::testing
