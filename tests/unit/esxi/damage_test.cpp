// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/esxi/rig.h"

namespace vmfs::esxi::testing {
namespace {

// A volume with a file of each shape, to be damaged in one way at a time.
class Patient {
public:
    explicit Patient(Rig& rig) : rig_(rig) {
        rig.builder.add_text("/d/resident", "data");
        rig.builder.add_text("/d/sub", "data", {Shape::sub_blocks});
        rig.builder.add_text("/d/block", "data", {Shape::blocks});
        rig.builder.add_text("/d/pointer", "data", {Shape::pointers});
        rig.builder.finish();
        MUST(read_everything());
    }

    // What reading everything gives while the volume has `value` at `offset`.
    template <typename T = uint32_t>
    Result<> with(uint64_t offset, std::type_identity_t<T> value) {
        return with_on_lun<T>(rig_.builder.luns().locate(offset).second, value);
    }
    template <typename T = uint32_t>
    Result<> with_on_lun(uint64_t offset, std::type_identity_t<T> value) {
        SparseStore& lun = *rig_.luns[0];
        const std::string before = MUST(read_text(lun, offset, sizeof(T)));
        lun.put<T>(offset, value);
        Result<> outcome = read_everything();
        lun.put(offset, bytes_of(before));
        return outcome;
    }
    Result<> with_address(const std::string& path, uint64_t address) {
        const uint64_t offset = rig_.builder.addresses_of(path);
        return rig_.six ? with<uint64_t>(offset, address) : with(offset, address);
    }

private:
    Result<> read_everything() {
        const auto volume = TRY(rig_.try_open());
        TRY(volume->list("/d"));
        for (const char* path : {"/d/resident", "/d/sub", "/d/block", "/d/pointer"}) {
            CHECK_EQ(TRY(read_text(*volume, path)), "data");
        }
        return {};
    }

    Rig& rig_;
};

}  // namespace

TEST(unknown_versions_and_states_are_named) {
    on_both_versions([](Rig& rig) {
        Patient volume(rig);
        const uint64_t entry = MiB + (rig.six ? 4096 : 512);
        CHECK_FAILS(volume.with_on_lun(MiB + 4, 7), Code::unsupported, "manager version 7");
        CHECK_FAILS(volume.with_on_lun(MiB + 0x66, 2), Code::unsupported, "2 volumes");
        CHECK_FAILS(volume.with_on_lun(entry + 0x10, 2), Code::unsupported, "resignaturing");
        CHECK_FAILS(volume.with_on_lun(entry + 0x10, 9), Code::unsupported, "state 9");
        CHECK_FAILS(volume.with(2 * MiB, 0x1234), Code::corrupt, "0x1234");
        CHECK_FAILS(volume.with(2 * MiB + 4, 25), Code::unsupported, "major version 25");
        CHECK_FAILS(volume.with(2 * MiB + 4, 4), Code::unsupported, "major version 4");
        CHECK_FAILS(volume.with(2 * MiB + 0x19, 0x18006), Code::unsupported, "flags 0x18000");
        CHECK_FAILS(volume.with(2 * MiB + 0xa1, 0), Code::unsupported, "block size 0");
        if (!rig.six) return;
        CHECK_FAILS(volume.with_on_lun(MiB + 0xca, 512), Code::unsupported, "alignment 512");
        CHECK_FAILS(volume.with(2 * MiB + 0x134, 512), Code::unsupported, "alignment 512");
        CHECK_FAILS(volume.with<uint16_t>(2 * MiB + 0x138, 64), Code::unsupported, "shift 64");
        CHECK_FAILS(volume.with(rig.builder.content_of("/.sbc.sf") + 0x28, 0x44), Code::unsupported,
                    "unknown flags 0x40");
    });
}

TEST(vmfs_l_and_the_sharing_flags_change_nothing) {
    on_both_versions([](Rig& rig) {
        Patient volume(rig);
        MUST(volume.with(2 * MiB, 0x2fabf15f));
        MUST(volume.with(2 * MiB + 0x19, 0x4406));
    });
}

TEST(free_space_is_counted_over_all_groups_and_bad_counts_are_an_error) {
    on_both_versions(
        [](Rig& rig) {
            rig.builder.skip_to(5000 * MiB);
            Volume& volume = rig.open();
            const uint64_t last_block = rig.builder.content_of("/.pb2.sf");
            CHECK_EQ(MUST(volume.free_bytes()), volume.info().size - last_block - MiB);
            const uint64_t cluster = rig.builder.content_of("/.fbb.sf") + 0x10000;
            rig.builder.poke<uint16_t>(cluster + (rig.six ? 4096 + 0x22 : 512 + 8), 999);
            CHECK_FAILS(volume.free_bytes(), Code::corrupt, ".fbb.sf: there is no sound cluster 0");
            MUST(volume.list("/"));
        },
        {.stretches = {{0, 9 * GiB + 256 * MiB}}});
}

TEST(bad_descriptors_are_named) {
    on_both_versions([](Rig& rig) {
        Patient volume(rig);
        const uint64_t lock = rig.builder.lock_of("/d/block");
        const uint64_t meta = rig.builder.metadata_of("/d/block");
        CHECK_FAILS(volume.with(lock, 0), Code::corrupt, "/d/block: there is no file descriptor");
        CHECK_FAILS(volume.with(lock + 4, 0), Code::corrupt, "no file descriptor");
        CHECK_FAILS(volume.with(lock + 0x24, 4), Code::unsupported, "lock mode 4");
        CHECK_FAILS(volume.with(meta, 4), Code::corrupt, "calls itself 0x4");
        CHECK_FAILS(volume.with(meta + 0x04, 1001), Code::corrupt, "generation 1001");
        CHECK_FAILS(volume.with(meta + 0x08, 0), Code::corrupt, "0 links");
        CHECK_FAILS(volume.with(meta + 0x0c, 9), Code::unsupported, "file type 9");
        CHECK_FAILS(volume.with(meta + 0x14, 321 * MiB), Code::corrupt, "reaches only");
        CHECK_FAILS(volume.with<uint64_t>(meta + 0x14, UINT64_MAX), Code::too_large, "64 TiB");
        CHECK_FAILS(volume.with(meta + 0x1c, 0), Code::unsupported, "block size 0");
        CHECK_FAILS(volume.with(meta + 0x44, 0x10d2), Code::unsupported, "mode 0x10d2");
        CHECK_FAILS(volume.with(rig.builder.metadata_of("/d/resident") + 0x14, 3585), Code::corrupt,
                    "reaches only");
    });
}

TEST(bad_addresses_are_named) {
    on_both_versions([](Rig& rig) {
        Patient volume(rig);
        const uint64_t past_the_end = rig.six ? 4 << 15 | 1 : 2048 << 6 | 1;
        CHECK_FAILS(volume.with_address("/d/block", past_the_end), Code::corrupt,
                    "outside the volume");
        CHECK_FAILS(volume.with_address("/d/block", 0x46), Code::unsupported, "unknown type 6");
        CHECK_FAILS(volume.with_address("/d/block", 0x40), Code::unsupported, "unknown type 0");
        CHECK_FAILS(volume.with_address("/d/block", 0x09), Code::unsupported, "unknown flags 0x8");
        CHECK_FAILS(volume.with_address("/d/block", 0x03), Code::unsupported, "holds no file data");
        CHECK_FAILS(volume.with_address("/d/pointer", 0x01), Code::unsupported, "no pointer block");
        CHECK_FAILS(volume.with_address("/d/sub", 0xfff02), Code::corrupt, ".sbc.sf: offset");
        if (!rig.six) {
            CHECK_FAILS(volume.with_address("/d/block", 0x07), Code::unsupported, "unknown type 7");
            return;
        }
        CHECK_FAILS(volume.with_address("/d/block", 0x107), Code::unsupported, "flags 0x100");
        CHECK_FAILS(volume.with_address("/d/block", 4 << 15 | 7), Code::corrupt, "outside");
        CHECK_FAILS(volume.with_address("/d/block", 512ULL << 51 | 1), Code::corrupt, "block 512");
        CHECK_FAILS(volume.with_address("/d/sub", 4ULL << 56 | 2), Code::corrupt, "no resource 4");
        CHECK_FAILS(volume.with_address("/d/pointer", 3), Code::corrupt, "holds no resources");
    });
}

TEST(a_damaged_resource_file_never_reads_as_holes) {
    on_both_versions([](Rig& rig) {
        Patient volume(rig);
        const uint64_t header = rig.builder.content_of("/.sbc.sf");
        CHECK_FAILS(volume.with_address("/.sbc.sf", 0), Code::corrupt, "no written block");
        CHECK_FAILS(volume.with_address("/.sbc.sf", 2), Code::corrupt, "in a loop");
        CHECK_FAILS(volume.with(header + 0x04, 0), Code::corrupt, "cannot hold 0 clusters");
        CHECK_FAILS(volume.with(header + 0x10, 4096), Code::corrupt, "groups of 4096 bytes");
        if (rig.six) CHECK_FAILS(volume.with(header + 0x28, 2), Code::unsupported, "flag 0x2");
    });
}

TEST(damaged_directories_are_named) {
    on_both_versions([](Rig& rig) {
        Patient volume(rig);
        const uint64_t start = rig.builder.content_of("/d");
        const uint64_t entry = start + (rig.six ? 0x11040 : 280);
        const uint64_t name = entry + (rig.six ? 0x18 : 0x0c);
        CHECK_FAILS(volume.with(name, 0x782f2e2e), Code::corrupt, "impossible name '../x");
        CHECK_FAILS(volume.with(entry + 4, 0x41), rig.six ? Code::unsupported : Code::corrupt,
                    "0x41");
        // The root's address, and then its generation.
        CHECK_FAILS(volume.with<uint64_t>(entry + 4, 4ULL << 32 | 4), Code::corrupt, "form a loop");
        if (!rig.six) {
            CHECK_FAILS(volume.with(rig.builder.metadata_of("/d") + 0x14, 141), Code::corrupt,
                        "141");
            return;
        }
        CHECK_FAILS(volume.with(start, 0xf50002), Code::unsupported, "version 0xf50002");
        CHECK_FAILS(volume.with(start + 4, 7), Code::corrupt, "1 of its 7 entries are missing");
        CHECK_FAILS(volume.with(start + 0x0c, 129), Code::corrupt, "129 map blocks");
        CHECK_FAILS(volume.with(start + 0x10, 1), Code::corrupt, "of kind 1, not 3");
        CHECK_FAILS(volume.with<uint16_t>(start + 0x11004, 15), Code::corrupt, "15 entries");
    });
}

TEST(one_damaged_file_does_not_hide_the_others) {
    on_volume({}, [](Rig& rig) {
        rig.builder.add_text("/d/bad", "data");
        rig.builder.add_text("/d/good", "data");
        rig.builder.poke<uint32_t>(rig.builder.metadata_of("/d/bad") + 0x0c, 9);
        const auto entries = MUST(rig.open().list("/d"));
        CHECK_FAILS(entries.at(0).status, Code::unsupported, "file type 9");
        CHECK_EQ(MUST(entries.at(1).status).size, 4);
    });
}

}  // namespace vmfs::esxi::testing
