// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/standalone.h"
#include "base/sync.h"
#include "esxi/address.h"
#include "esxi/pointer_cache.h"
#include "unit/esxi/rig.h"

namespace vmfs::esxi::testing {
namespace {

const Layout five{.dense_sub_blocks = true, .block_size = MiB};
const Layout six{
    .vmfs6 = true, .block_size = MiB, .large_block_size = 512 * MiB, .blocks_per_cluster = 512};

void round_trip(Rig& rig, SparseStore content, FilePlan plan = {}) {
    rig.builder.add_file("/vm/file", content, plan);
    check_content(rig.open(), "/vm/file", content);
}

// "D1 H2 Z1": runs of data, holes and blocks to be zeroed, in MiB.
std::string runs_of(ByteStore& file) {
    std::string runs;
    const uint64_t size = MUST(file.size());
    for (uint64_t offset = 0; offset < size;) {
        const Run run = MUST(file.describe(offset, size - offset));
        const char zeros = run.allocated ? 'Z' : 'H';
        runs += fmt::format("{}{} ", run.zeros ? zeros : 'D', run.length / MiB);
        offset += run.length;
    }
    return runs;
}

}  // namespace

TEST(addresses_from_real_volumes_decode) {
    CHECK_EQ(MUST(decode_address(five, 0x381)).start.value, 14 * MiB);
    const Address sub_block = MUST(decode_address(five, 0x10000102));
    CHECK(sub_block.cluster == 4 && sub_block.resource == 1);
    CHECK_EQ(MUST(decode_address(six, 0x0668000000008001)).start.value, 717 * MiB);
    const Address large = MUST(decode_address(six, 0x400087));
    CHECK(large.start.value == 64 * GiB && large.to_be_zeroed);
}

TEST(address_fields_have_their_full_width) {
    CHECK_EQ(MUST(decode_address(five, 0xffffffc1)).start.value, 64 * TiB - MiB);
    CHECK_EQ(MUST(decode_address(five, 0xf000001a)).resource, 63);
    const Address sub_block = MUST(decode_address(six, 0xff0003ffffffffc2));
    CHECK(sub_block.cluster == (uint64_t{1} << 36) - 1 && sub_block.resource == 255);
    CHECK_EQ(MUST(decode_address(six, 0x3fffffff8007)).start.value, 0x7fffffff * (512 * MiB));
}

TEST(small_files_of_every_shape_read_back) {
    on_both_versions([](Rig& rig) {
        std::map<std::string, SparseStore> files;
        for (const uint64_t size : {0, 1, 1024, 1025, 3584, 3585, 8192, 8193, 65536, 65537}) {
            const std::string path = fmt::format("/{}", size);
            rig.builder.add_file(path, files[path] = random_content(size));
        }
        Volume& volume = rig.open();
        for (auto& [path, content] : files) check_content(volume, path, content);
    });
}

TEST(sub_blocks_are_found_in_later_groups_and_behind_pointers) {
    for (const bool dense : {false, true}) {
        on_both_versions(
            [](Rig& rig) {
                SparseStore content = random_content(rig.six ? 1500 * KiB : 1100 * KiB);
                round_trip(rig, content, {.shape = Shape::sub_blocks, .copy_on_write = true});
            },
            {.dense_sub_blocks = dense, .sub_blocks_behind_pointers = dense});
    }
}

TEST(blocks_are_found_through_every_kind_of_table) {
    for (const Shape shape : {Shape::blocks, Shape::pointers, Shape::pointers2, Shape::indirect}) {
        on_both_versions([&](Rig& rig) {
            const bool odd = shape == Shape::pointers || shape == Shape::indirect;
            round_trip(rig, content_with(256 * MiB - 3, {MiB - 9, 7 * MiB, 256 * MiB - 100}),
                       {.shape = shape, .scattered = odd, .copy_on_write = odd});
        });
    }
}

TEST(a_file_past_256_gib_has_its_own_bytes_on_both_sides) {
    on_both_versions([](Rig& rig) {
        round_trip(rig,
                   content_with(300 * GiB, {0, GiB - 9, 8 * GiB - 9, 256 * GiB - 9, 299 * GiB}));
    });
}

TEST(a_62_tib_file_reads_back_from_the_end_of_a_64_tib_volume) {
    on_both_versions(
        [](Rig& rig) {
            rig.builder.skip_to(64 * TiB - GiB);
            round_trip(rig, content_with(62 * TiB, {5, TiB - 9, 33 * TiB, 62 * TiB - 100}));
        },
        {.stretches = {{0, 64 * TiB}}});
}

TEST(a_volume_upgraded_from_vmfs_3_keeps_its_8_mib_blocks) {
    on_volume({.version = 5, .block_size = 8 * MiB, .dense_sub_blocks = false}, [](Rig& rig) {
        round_trip(rig, content_with(20 * GiB, {3 * MiB, 17 * GiB + 5}));
    });
}

TEST(holes_and_unwritten_blocks_read_as_zeros_and_are_told_apart) {
    on_both_versions([](Rig& rig) {
        SparseStore content = content_with(10 * MiB, {2 * MiB, 3 * MiB, 7 * MiB});
        rig.builder.add_file("/thin", content, {.scattered = true});
        rig.builder.add_file("/thick", content, {.thick = true});
        Volume& volume = rig.open();
        CHECK_EQ(runs_of(*MUST(volume.open_file("/thin"))), "H2 D2 H3 D1 H2 ");
        CHECK_EQ(runs_of(*MUST(volume.open_file("/thick"))), "Z2 D2 Z3 D1 Z2 ");
        CHECK(MUST(read_text(volume, "/thick")) == MUST(read_text(content, 0, 10 * MiB)));
        CHECK_EQ(MUST(volume.stat("/thin")).allocated, 3 * MiB);
        CHECK_EQ(MUST(volume.stat("/thick")).unwritten, 7 * MiB);
    });
}

TEST(each_mib_of_a_large_block_is_zeroed_by_itself) {
    on_volume({.stretches = {{0, 4 * GiB}}}, [](Rig& rig) {
        round_trip(rig, content_with(1538 * MiB, {3 * MiB, 511 * MiB, 1030 * MiB, 1537 * MiB}),
                   {.large_blocks = true});
        CHECK_EQ(runs_of(*MUST(rig.volume->open_file("/vm/file"))),
                 "Z3 D1 Z507 D1 H512 Z6 D1 Z505 H1 D1 ");
    });
}

TEST(touching_blocks_take_one_read_and_one_look_at_the_descriptor) {
    on_both_versions([](Rig& rig) {
        SparseStore content = content_with(GiB, {0, MiB, 2 * MiB, 3 * MiB});
        rig.builder.add_file("/file", content);
        const auto file = MUST(rig.open().open_file("/file"));
        MUST(read_text(*file, 0, 1));
        rig.watched[0]->reads = 0;
        MUST(read_text(*file, 512, 3 * MiB));
        CHECK_EQ(rig.watched[0]->reads, 2);
    });
}

TEST(bytes_past_the_end_are_zeros_and_not_the_rest_of_the_block) {
    on_both_versions([](Rig& rig) {
        rig.builder.add_text("/file", "abcdef", {Shape::blocks});
        rig.builder.poke<uint64_t>(rig.builder.metadata_of("/file") + 0x14, 3);
        const auto file = MUST(rig.open().open_file("/file"));
        CHECK_EQ(MUST(read_text(*file, 1, 4)), std::string("bc\0\0", 4));
        CHECK_EQ(MUST(read_text(*file, UINT64_MAX - 1, 1)), std::string(1, '\0'));
    });
}

TEST(every_change_is_refused_with_the_way_forward) {
    on_volume({}, [](Rig& rig) {
        rig.builder.add_text("/file", "abc");
        const auto file = MUST(rig.open().open_file("/file"));
        for (const Result<>& refused :
             {file->write(0, bytes_of("x"), Durability::cached), file->resize(0),
              file->write_zeros(0, 1, Space::keep), file->discard(0, 1)}) {
            CHECK_FAILS(refused, Code::read_only, "vmfsctl import");
        }
        MUST(file->flush());
    });
}

TEST(real_threads_share_one_open_file) {
    const auto lun = std::make_shared<SparseStore>();
    std::vector<uint64_t> offsets;
    for (uint64_t offset = 0; offset < 40 * GiB; offset += GiB) offsets.push_back(offset);
    SparseStore content = content_with(40 * GiB, offsets, 100);
    build::Builder builder({.version = 5}, {lun});
    builder.add_file("/file", content);
    builder.finish();

    std::atomic<size_t> right{0};
    StandaloneRuntime runtime;
    runtime.run([&] {
        const auto volume = build::sure(Volume::open(runtime, {{"lun", lun}}));
        const auto file = build::sure(volume->open_file("/file"));
        std::array<std::unique_ptr<Loop>, 4> loops;
        for (auto& loop : loops) {
            loop = runtime.start_loop("reader");
            for (const uint64_t offset : offsets) {
                loop->spawn([&, offset] {
                    const auto bytes = read_text(*file, offset, 200);
                    if (bytes && *bytes == build::sure(read_text(content, offset, 200))) ++right;
                });
            }
        }
    });
    CHECK_EQ(right.load(), 4 * offsets.size());
}

TEST(the_pointer_cache_drops_what_was_used_longest_ago) {
    PointerCache cache(2 * KiB);
    const auto block = std::make_shared<const Buffer>(KiB);
    cache.insert({1, 10}, block);
    cache.insert({2, 10}, block);
    CHECK(cache.find({1, 10}) != nullptr);
    cache.insert({1, 11}, block);
    CHECK(cache.find({2, 10}) == nullptr && cache.find({1, 10}) != nullptr);
    cache.forget(1);
    CHECK_EQ(block.use_count(), 1);
}

}  // namespace vmfs::esxi::testing
