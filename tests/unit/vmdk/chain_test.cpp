// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/vmdk/rig.h"

using namespace vmfs;
using namespace vmfs::test;

namespace {

void set_hint(Rig& rig, std::string_view name, const std::string& hint) {
    const auto link = MUST(open_link({rig.runtime}, rig.folder.opener(), in_vm(name),
                                     OpenMode::write, {}, std::make_shared<TableCache>()));
    MUST(link->set_parent_name(hint, std::nullopt));
}

void make_pair_of_links(Rig& rig) {
    rig.create("base.vmdk", {MiB, "vmfs"});
    rig.write("base.vmdk", 0, 512, 'a');
    rig.snapshot("delta.vmdk", "base.vmdk");
}

}  // namespace

RIG_TEST(the_cid_changes_on_the_first_write_only) {
    rig.create("d.vmdk", {MiB});
    const uint32_t created = rig.descriptor("d.vmdk").cid();
    const auto disk = rig.open("d.vmdk");
    MUST(disk->top().write(0, bytes_of(std::string(512, 0)), Effect::unchanged));
    CHECK_EQ(rig.descriptor("d.vmdk").cid(), created);
    MUST(fill(disk->top(), 0, 512, 'a'));
    const uint32_t written = rig.descriptor("d.vmdk").cid();
    MUST(fill(disk->top(), 0, 512, 'b'));
    CHECK(written != created && rig.descriptor("d.vmdk").cid() == written);
    MUST(disk->top().settle());
    MUST(fill(disk->top(), 0, 512, 'c'));
    CHECK(rig.descriptor("d.vmdk").cid() != written);
}

RIG_TEST(a_changed_parent_is_refused_with_both_files_and_values) {
    make_pair_of_links(rig);
    const uint32_t before = rig.descriptor("base.vmdk").cid();
    rig.write("base.vmdk", 0, 512, 'b');
    CHECK_FAILS(
        rig.try_open("delta.vmdk"), Code::corrupt,
        fmt::format("{} needs a parent with CID {:08x}, but {} has CID {:08x}", in_vm("delta.vmdk"),
                    before, in_vm("base.vmdk"), rig.descriptor("base.vmdk").cid()));
}

RIG_TEST(a_moved_parent_is_found_beside_its_child) {
    make_pair_of_links(rig);
    rig.create_at("vmfs:lun#/other/base.vmdk", {MiB});
    for (const std::string hint :
         {"/vmfs/volumes/5f-1/vm/base.vmdk", "C:\\VMs\\my vm\\base.vmdk", "\\\\nas\\vm\\base.vmdk",
          "../other/base.vmdk", "nbd://host/base.vmdk"}) {
        set_hint(rig, "delta.vmdk", hint);
        CHECK(holds(rig.open("delta.vmdk")->top(), 0, 512, 'a'));
    }
    set_hint(rig, "delta.vmdk", "/gone/lost.vmdk");
    CHECK_FAILS(rig.try_open("delta.vmdk"), Code::not_found, "/gone/lost.vmdk");
}

RIG_TEST(a_parent_on_another_volume_must_be_allowed) {
    rig.create_at("vmfs:old#/vm/d.vmdk", {MiB, "vmfs"});
    rig.snapshot("d.vmdk", "vmfs:old#/vm/d.vmdk");
    CHECK_EQ(rig.descriptor("d.vmdk").create_type(), "vmfsSparse");
    CHECK_FAILS(rig.try_open("d.vmdk"), Code::denied, "'allow'");
    CHECK_EQ(MUST(rig.try_open("d.vmdk", {{"vmfs:old#/"}}))->links().size(), 2);
}

RIG_TEST(cycles_are_refused) {
    rig.folder.put(in_vm("a.vmdk"), "CID=1\nparentCID=2\nparentFileNameHint=b.vmdk\nRW 8 ZERO\n");
    rig.folder.put(in_vm("b.vmdk"), "CID=2\nparentCID=1\nparentFileNameHint=./a.vmdk\nRW 8 ZERO\n");
    CHECK_FAILS(rig.try_open("a.vmdk"), Code::corrupt, "cycle");
}

RIG_TEST(a_warm_read_through_255_deltas_is_one_request_and_256_are_refused) {
    rig.create("0.vmdk", {MiB, "vmfs"});
    const auto name = [](uint64_t number) { return fmt::format("{}.vmdk", number); };
    for (uint64_t number = 1; number <= max_deltas + 1; number++) {
        const auto link =
            MUST(open_link({rig.runtime}, rig.folder.opener(), in_vm(name(number - 1)),
                           OpenMode::write, {}, std::make_shared<TableCache>()));
        MUST(fill(*link, number * 512, 512, static_cast<char>(number)));
        MUST(link->settle());
        rig.snapshot(name(number), name(number - 1));
    }
    CHECK_FAILS(rig.try_open(name(max_deltas + 1)), Code::too_large, "255 deltas");
    // Too small for the links' tables, which are 4 MiB.
    const auto disk =
        MUST(rig.try_open(name(max_deltas), {.table_cache_size = min_table_cache_size}));
    for (int pass = 0; pass < 2; pass++) CHECK(holds(disk->top(), 0, 512, 0));
    rig.folder.reads = 0;
    for (uint64_t number = 1; number <= max_deltas + 1; number++) {
        CHECK(holds(disk->top(), number * 512, 512, static_cast<char>(number)));
    }
    CHECK_EQ(rig.folder.reads, max_deltas + 1);
    CHECK(disk->top().cache().cache()->used() <= min_table_cache_size);
}

RIG_TEST(a_write_to_a_middle_link_shows_through_the_owner_map) {
    make_pair_of_links(rig);
    rig.snapshot("top.vmdk", "delta.vmdk");
    const auto disk = rig.open("top.vmdk", 2);
    CHECK(holds(disk->top(), 0, 512, 'a'));
    MUST(fill(*disk->links()[1], 0, 512, 'b'));
    CHECK(holds(disk->top(), 0, 512, 'b'));
}

RIG_TEST(database_entries_are_inherited_and_kept_when_the_parent_goes) {
    rig.create("base.vmdk", {.size = MiB, .adapter_type = "buslogic", .hardware_version = "7"});
    rig.snapshot("delta.vmdk", "base.vmdk", {.hardware_version = "9"});
    CHECK(!rig.descriptor("delta.vmdk").get("ddb.adapterType"));
    const auto disk = rig.open("delta.vmdk");
    MUST(disk->top().drop_parent(disk->database()));
    const Descriptor alone = rig.descriptor("delta.vmdk");
    CHECK(!alone.is_delta() && alone.get("ddb.adapterType") == "buslogic");
    CHECK(alone.get("ddb.virtualHWVersion") == "9");
}

RIG_TEST(writing_turns_change_tracking_off_and_says_so) {
    rig.folder.put(in_vm("f"), std::string(512, 'a'));
    const std::string text =
        "version=3\r\nCID=11111111\r\nRW 1 VMFS \"f\"\r\n# mine\r\n"
        "changeTrackPath=\"d-ctk.vmdk\"\r\nodd.key = 1\r\n";
    rig.folder.put(in_vm("d.vmdk"), text);
    MUST(rig.open("d.vmdk")->close());
    CHECK(rig.get("d.vmdk") == text && rig.warnings.empty());
    rig.write("d.vmdk", 0, 512, 'b');
    CHECK_EQ(rig.get("d.vmdk"),
             fmt::format("version=1\r\nCID={:08x}\r\nRW 1 VMFS \"f\"\r\n# mine\r\nodd.key = 1\r\n",
                         rig.descriptor("d.vmdk").cid()));
    CHECK(rig.warnings.find("change tracking is now off") != std::string::npos);
}

RIG_TEST(a_merge_keeps_its_own_child_and_invalidates_the_siblings) {
    make_pair_of_links(rig);
    rig.snapshot("sibling.vmdk", "base.vmdk");
    rig.write("delta.vmdk", 512, 512, 'b');
    MUST(rig.open("delta.vmdk", 2)->merge_into(1, [](uint64_t, uint64_t) { return Result<>(); }));
    CHECK(holds(rig.open("base.vmdk")->top(), 512, 512, 'b'));
    CHECK_FAILS(rig.try_open("sibling.vmdk"), Code::corrupt, "needs a parent with CID");
    rig.write("delta.vmdk", 0, 512, 'c');
    CHECK_EQ(rig.descriptor("delta.vmdk").parent_cid(), rig.descriptor("base.vmdk").cid());
    rig.write("base.vmdk", 0, 512, 'd');
    CHECK_FAILS(rig.try_open("delta.vmdk"), Code::corrupt, "needs a parent with CID");
}

RIG_TEST(a_reload_sees_what_another_host_wrote) {
    make_pair_of_links(rig);
    const auto waiting = rig.open("delta.vmdk");
    CHECK(holds(waiting->top(), 0, 512, 'a'));
    rig.write("delta.vmdk", 0, 512, 'b');
    MUST(waiting->top().reload());
    MUST(fill(waiting->top(), 512, 512, 'c'));
    CHECK(holds(waiting->top(), 0, 512, 'b') && holds(waiting->top(), 512, 512, 'c'));
}
