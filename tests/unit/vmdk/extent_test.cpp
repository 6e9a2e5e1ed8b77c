// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/vmdk/rig.h"

using namespace vmfs;
using namespace vmfs::test;

namespace {

constexpr uint64_t grain = 64 * KiB;

// Where the first table of a directory is.
uint64_t first_table(const Rig& rig, std::string_view name, uint64_t directory_at) {
    return load_le<uint32_t>(bytes_of(rig.get(name)), directory_at) * sector_size;
}

void make_two_grains(Rig& rig) {
    rig.create("d.vmdk", {4 * MiB});
    rig.write("d.vmdk", 0, grain, 'a');
    rig.write("d.vmdk", grain, grain, 'b');
}

void set_both_entries(Rig& rig, uint32_t entry) {
    const SparseHeader header = rig.header("d.vmdk");
    for (const uint64_t at : {header.directory_at, header.redundant_at}) {
        rig.folder.patch(in_vm("d.vmdk"), first_table(rig, "d.vmdk", at) + 4, le32(entry));
    }
}

}  // namespace

RIG_TEST(mixed_extents_keep_their_offsets_and_access) {
    rig.create("s.vmdk", {MiB, "twoGbMaxExtentSparse"});
    rig.create("c.vmdk", {MiB, "vmfsSparse"});
    rig.folder.put(in_vm("f"),
                   std::string(512, 'p') + std::string(512, 'q') + std::string(512, 'r'));
    rig.folder.put(in_vm("d.vmdk"),
                   "CID=12345678\nRW 1 FLAT \"f\" 2\nRW 2048 SPARSE \"s-s001.vmdk\"\nRW 0 ZERO\n"
                   "RW 2048 VMFSSPARSE \"c-delta.vmdk\"\nRDONLY 1 VMFS \"f\" 1\nRW 1 ZERO\n"
                   "NOACCESS 1 FLAT \"/nowhere\" 0\n");
    const auto disk = rig.open("d.vmdk");
    Link& top = disk->top();
    const uint64_t fixed = 2 * MiB + 512;
    CHECK(holds(top, 0, 512, 'r') && holds(top, fixed, 512, 'q') &&
          holds(top, fixed + 512, 512, 0));
    CHECK_FAILS(fill(top, fixed - 512, 1024, 'x'), Code::read_only, "RDONLY");
    CHECK_FAILS(fill(top, fixed + 1024, 512, 'x'), Code::denied, "NOACCESS");
    CHECK_FAILS(fetch(top, fixed + 1024, 512), Code::denied, "NOACCESS");
    CHECK(holds(top, fixed - 512, 512, 0));
    CHECK_EQ(rig.descriptor("d.vmdk").cid(), 0x12345678);
    CHECK_FAILS(fill(top, fixed + 512, 512, 'x'), Code::read_only, "ZERO");
    MUST(fill(top, 0, fixed, 'x'));
    MUST(disk->close());
    CHECK(holds(rig.open("d.vmdk")->top(), 0, fixed, 'x'));
    CHECK_EQ(rig.get("f"), std::string(512, 'p') + std::string(512, 'q') + std::string(512, 'x'));
}

RIG_TEST(unclean_shutdown_is_set_while_writing_and_cleared_on_closing) {
    for (const auto& [subformat, name, extent] :
         {std::array{"monolithicSparse", "h.vmdk", "h.vmdk"},
          {"vmfsSparse", "c.vmdk", "c-delta.vmdk"}}) {
        rig.create(name, {4 * MiB, subformat});
        auto disk = rig.open(name);
        MUST(fill(disk->top(), 0, 4096, 'a'));
        MUST(disk->top().flush());
        CHECK(rig.header(extent).unclean);
        MUST(rig.try_open(name));
        CHECK(rig.header(extent).unclean);
        disk = rig.open(name);
        CHECK(!rig.header(extent).unclean && rig.get(extent).size() < MiB);
        rig.write(name, MiB, 4096, 'b');
        CHECK(!rig.header(extent).unclean && rig.get(extent).size() < MiB);
        if (rig.header(extent).cowd) CHECK_EQ(rig.header(extent).used, rig.get(extent).size());
    }
}

RIG_TEST(either_copy_of_the_tables_repairs_the_other) {
    make_two_grains(rig);
    const std::string sound = rig.get("d.vmdk");
    const SparseHeader header = rig.header("d.vmdk");
    const uint32_t first_grain = header.overhead / sector_size;
    for (const uint64_t directory : {header.directory_at, header.redundant_at}) {
        const uint64_t entry = first_table(rig, "d.vmdk", directory) + 4;
        for (const auto& [at, value] : {std::pair<uint64_t, uint32_t>{entry, 0},
                                        {entry, 2},
                                        {entry, 1 << 30},
                                        {entry, first_grain},
                                        {directory, 0},
                                        {directory, 1 << 30}}) {
            rig.folder.patch(in_vm("d.vmdk"), at, le32(value));
            auto disk = rig.open("d.vmdk");
            CHECK_EQ(MUST(disk->top().check(Repair::no)).faults, 1);
            CHECK_EQ(MUST(disk->top().check(Repair::yes)).repaired, 1);
            CHECK(holds(disk->top(), 0, grain, 'a') && holds(disk->top(), grain, grain, 'b'));
            CHECK_EQ(MUST(rig.open("d.vmdk")->top().check(Repair::no)).faults, 0);
            rig.folder.put(in_vm("d.vmdk"), sound);
        }
    }
}

RIG_TEST(a_reader_falls_back_on_the_redundant_table) {
    make_two_grains(rig);
    rig.folder.patch(in_vm("d.vmdk"), rig.header("d.vmdk").directory_at, le32(1 << 30));
    CHECK(holds(rig.open("d.vmdk", 0)->top(), grain, grain, 'b'));
}

RIG_TEST(entries_outside_the_file_or_in_metadata_are_errors) {
    make_two_grains(rig);
    for (const uint32_t entry : {1U, 22U, 1U << 30}) {
        set_both_entries(rig, entry);
        const std::string before = rig.get("d.vmdk");
        const auto disk = rig.open("d.vmdk");
        CHECK(holds(disk->top(), 0, grain, 'a'));
        CHECK_FAILS(fetch(disk->top(), grain, 512), Code::corrupt,
                    "outside the file or into metadata");
        CHECK_FAILS(fill(disk->top(), MiB, 512, 'x'), Code::corrupt, "can only be read");
        CHECK(rig.get("d.vmdk") == before);
    }
}

RIG_TEST(damaged_headers_are_named) {
    make_two_grains(rig);
    const std::string sound = rig.get("d.vmdk");
    const auto damaged = [&](uint64_t at, const std::string& bytes) {
        rig.folder.put(in_vm("d.vmdk"), sound);
        rig.folder.patch(in_vm("d.vmdk"), at, bytes);
        return rig.try_open("d.vmdk");
    };
    CHECK_FAILS(damaged(73, "\n \n"), Code::corrupt, "FTP in text mode");
    CHECK_FAILS(damaged(4, le32(4)), Code::unsupported, "version 4");
    CHECK_FAILS(damaged(8, le32(1 << 20)), Code::unsupported, "flags");
    CHECK_FAILS(damaged(12, le32(8)), Code::corrupt, "the descriptor needs 8192");
    CHECK_FAILS(damaged(20, le32(0)), Code::corrupt, "grain size");
    CHECK_FAILS(damaged(56, le32(1 << 30)), Code::corrupt, "cut short");
    CHECK_FAILS(damaged(56, le32(2)), Code::corrupt, "overlaps");
}

RIG_TEST(zeroed_grains_hide_the_parent_and_take_no_space) {
    make_two_grains(rig);
    rig.snapshot("z.vmdk", "d.vmdk", {.zeroed_grains = true});
    const size_t blank_size = rig.get("z.vmdk").size();
    auto disk = rig.open("z.vmdk");
    MUST(disk->top().write_zeros(0, 2 * grain, Space::release));
    MUST(disk->close());
    CHECK_EQ(rig.get("z.vmdk").size(), blank_size);
    disk = rig.open("z.vmdk");
    MUST(fill(disk->top(), 512, 512, 'x'));
    CHECK(holds(disk->top(), 0, 512, 0) && holds(disk->top(), 1024, 2 * grain, 0));
}

RIG_TEST(a_flush_of_first_writes_without_a_parent_needs_one_barrier) {
    rig.create("d.vmdk", {4 * MiB});
    const auto disk = rig.open("d.vmdk");
    for (const uint64_t offset : {0 * grain, grain}) {
        rig.folder.flushes = 0;
        MUST(fill(disk->top(), offset, 4096, 'a'));
        MUST(disk->top().flush());
    }
    CHECK_EQ(rig.folder.flushes, 1);
}

RIG_TEST(a_stream_takes_each_grain_once_in_any_order) {
    rig.create("s.vmdk", {64 * MiB + 1024, "streamOptimized"});
    auto disk = rig.open("s.vmdk");
    MUST(fill(disk->top(), 64 * MiB, 1024, 'e'));
    MUST(fill(disk->top(), 4096, 2 * grain, 'a'));
    MUST(fill(disk->top(), 0, 4096, 'a'));
    MUST(fill(disk->top(), 40 * MiB, grain, 'c'));
    CHECK(holds(disk->top(), 0, 2 * grain + 4096, 'a'));
    MUST(fill(disk->top(), MiB, grain, 'b'));
    CHECK_FAILS(fill(disk->top(), 0, 512, 'x'), Code::read_only, "twice");
    MUST(disk->close());
    disk = rig.open("s.vmdk");
    CHECK(holds(disk->top(), 0, 2 * grain + 4096, 'a') && holds(disk->top(), MiB, grain, 'b'));
    CHECK(holds(disk->top(), 40 * MiB, grain, 'c') && holds(disk->top(), 64 * MiB, 1024, 'e'));
    CHECK_EQ(MUST(disk->top().check(Repair::no)).allocated_grains, 6);
    CHECK_FAILS(fill(disk->top(), 2 * MiB, 512, 'x'), Code::read_only, "new delta");
}

RIG_TEST(damaged_streams_are_named) {
    rig.create("s.vmdk", {MiB, "streamOptimized"});
    rig.write("s.vmdk", 0, grain, 'a');
    const std::string sound = rig.get("s.vmdk");
    rig.folder.put(in_vm("s.vmdk"), sound + std::string(10240, 0));
    CHECK(holds(rig.open("s.vmdk")->top(), 0, grain, 'a'));
    rig.folder.cut(in_vm("s.vmdk"), sound.size() - 1024);
    CHECK_FAILS(rig.try_open("s.vmdk"), Code::corrupt, "cut short");

    rig.folder.put(in_vm("s.vmdk"), sound);
    rig.folder.patch(in_vm("s.vmdk"), grain + 30, "damage");
    CHECK_FAILS(fetch(rig.open("s.vmdk")->top(), 0, 512), Code::corrupt, "the grain at sector 0");

    rig.folder.put(in_vm("s.vmdk"), sound);
    rig.folder.patch(in_vm("s.vmdk"), sound.size() - 1024 + 20, le32(16));  // smaller grains
    CHECK_FAILS(fetch(rig.open("s.vmdk")->top(), 0, 512), Code::corrupt, "inflates to more");
}

RIG_TEST(space_that_a_resize_adds_reads_as_zeros) {
    rig.create("base.vmdk", {40 * MiB});
    rig.write("base.vmdk", MiB, MiB, 'p');
    for (const std::string subformat :
         {"monolithicSparse", "vmfsSparse", "twoGbMaxExtentSparse", "vmfs"}) {
        const std::string name = subformat + ".vmdk";
        if (subformat == "vmfs") rig.create(name, {4 * MiB, subformat});
        if (subformat != "vmfs") rig.snapshot(name, "base.vmdk", {4 * MiB, subformat});
        auto disk = rig.open(name);
        MUST(fill(disk->top(), 0, MiB + 2 * grain, 'a'));
        MUST(disk->top().resize(MiB + 512));
        MUST(disk->top().resize(300 * MiB));
        MUST(fill(disk->top(), 299 * MiB, grain, 'z'));
        MUST(disk->close());
        disk = rig.open(name);
        CHECK_EQ(disk->top().capacity(), 300 * MiB);
        CHECK(holds(disk->top(), 0, MiB + 512, 'a') && holds(disk->top(), MiB + 512, 2 * MiB, 0));
        CHECK(holds(disk->top(), 299 * MiB, grain, 'z'));
        CHECK_EQ(MUST(disk->top().check(Repair::no)).faults, 0);
    }
}
