// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/sync.h"
#include "unit/esxi/rig.h"

namespace vmfs::esxi::testing {

TEST(a_large_directory_lists_every_live_entry_and_no_deleted_one) {
    on_both_versions([](Rig& rig) {
        // On VMFS-6, the stride takes the entries on into a third map block.
        rig.builder.add_directory("/many", 211);
        std::vector<std::string> names;
        for (unsigned number = 0; number < 1100; ++number) {
            if (number % 7 == 0) rig.builder.add_deleted(fmt::format("/many/gone{}", number));
            names.push_back(fmt::format("file{}", number));
            rig.builder.add_text("/many/" + names.back(), std::string(number % 900, 'x'));
        }
        Volume& volume = rig.open();
        const auto entries = MUST(volume.list("/many"));
        CHECK_EQ(entries.size(), names.size());
        for (size_t index = 0; index < names.size(); ++index) {
            CHECK_EQ(entries[index].name, names[index]);
            CHECK_EQ(MUST(entries[index].status).size, index % 900);
        }
        CHECK_EQ(MUST(read_text(volume, "/many/file1099")).size(), 199);
        CHECK_FAILS(volume.stat("/many/gone7"), Code::not_found, "/many/gone7");
    });
}

TEST(a_directory_of_touching_blocks_is_read_in_large_steps) {
    on_both_versions([](Rig& rig) {
        rig.builder.add_text("/file", "found");
        for (unsigned number = 0; number < 20'000; ++number) {
            rig.builder.add_hard_link(fmt::format("/many/{}", number), "/file");
        }
        CHECK_EQ(MUST(read_text(rig.open(), "/many/19999")), "found");
        CHECK(rig.watched[0]->reads < 100);
    });
}

TEST(names_keep_their_bytes_and_may_fill_the_field) {
    on_both_versions([](Rig& rig) {
        const std::string longest(rig.six ? 256 : 128, 'n');
        rig.builder.add_text("/" + longest, "long");
        rig.builder.add_text("/Büro #1, 磁盘/a b", "odd");
        rig.builder.add_directory("/empty");
        Volume& volume = rig.open();
        CHECK_EQ(MUST(read_text(volume, longest)), "long");
        CHECK_EQ(MUST(read_text(volume, "//empty/./../Büro #1, 磁盘/a b")), "odd");
        CHECK(MUST(volume.list("/empty")).empty());
        CHECK_FAILS(volume.stat("/EMPTY"), Code::not_found, "no such file");
        CHECK_FAILS(volume.open_file("/empty"), Code::is_directory, "/empty");
        CHECK_FAILS(volume.list(longest), Code::not_directory, longest);
        CHECK_FAILS(volume.stat(longest + "/.."), Code::not_directory, longest);
    });
}

TEST(links_are_followed_inside_the_volume) {
    on_both_versions([](Rig& rig) {
        rig.builder.add_text("/a/b/file", "data");
        rig.builder.add_link("/a/near", "b/file");
        rig.builder.add_link("/c/up", "../a/b");
        rig.builder.add_link("/c/label", "/vmfs/volumes/datastore1/a/near");
        rig.builder.add_link("/c/uuid", "/vmfs/volumes/60000001-00000002-abcd-020000000001/a/near");
        rig.builder.add_link("/c/round", "../../datastore1/a/near");
        Volume& volume = rig.open();
        for (const char* path :
             {"/c/up/file", "/c/up/../near", "/c/label", "/c/uuid", "/c/round"}) {
            CHECK_EQ(MUST(read_text(volume, path)), "data");
        }
        CHECK_EQ(MUST(volume.stat("/a/near")).target, "b/file");
        CHECK_EQ(MUST(volume.stat("/a/near", Volume::LastLink::follow)).type, FileType::file);
        CHECK_EQ(MUST(read_text(volume, "/vmfs/volumes/datastore1/a/near")), "data");
        CHECK(volume.own_path("/vmfs/volumes/datastore1") == "/");
        CHECK(!volume.own_path("/vmfs/volumes/datastore10/a"));
    });
}

TEST(links_that_loop_or_leave_the_volume_are_refused) {
    on_both_versions([](Rig& rig) {
        rig.builder.add_text("/file", "a file of the same name");
        rig.builder.add_link("/loop", "loop");
        rig.builder.add_link("/other", "/vmfs/volumes/datastore2/file");
        rig.builder.add_link("/host", "/file");
        rig.builder.add_link("/beside", "../datastore2/file");
        Volume& volume = rig.open();
        CHECK_FAILS(volume.open_file("/loop"), Code::invalid, "loop");
        CHECK_FAILS(volume.open_file("/other"), Code::not_found, "/vmfs/volumes/datastore2/file");
        CHECK_FAILS(volume.open_file("/host"), Code::not_found, "out of this volume");
        CHECK_FAILS(volume.open_file("/beside"), Code::not_found, "out of this volume");
    });
}

TEST(a_raw_device_map_names_its_lun_and_never_reads_as_zeros) {
    on_both_versions([](Rig& rig) {
        rig.builder.add_raw_device_map("/vm/disk-rdm.vmdk", 5 * GiB);
        Volume& volume = rig.open();
        CHECK_EQ(MUST(volume.stat("/vm/disk-rdm.vmdk")).size, 5 * GiB);
        CHECK_FAILS(volume.open_file("/vm/disk-rdm.vmdk"), Code::unsupported,
                    "LUN 9 of ACME Array, ID 60010203");
    });
}

TEST(a_directory_that_never_holds_still_is_not_listed) {
    on_both_versions([](Rig& rig) {
        rig.builder.add_text("/busy/file", "x");
        Volume& volume = rig.open();
        bool listing = true;
        TaskGroup host(rig.runtime, 1);
        MUST(host.start([&]() -> Result<> {
            for (uint32_t time = 0; listing; rig.runtime.sleep(500us)) {
                rig.builder.poke<uint32_t>(rig.builder.metadata_of("/busy") + 0x2c, ++time);
            }
            return {};
        }));
        const auto listed = volume.list("/busy");
        listing = false;
        CHECK_FAILS(listed, Code::contended, "keeps changing");
        MUST(host.wait());
        CHECK_EQ(MUST(volume.list("/busy")).size(), 1);
    });
}

}  // namespace vmfs::esxi::testing
