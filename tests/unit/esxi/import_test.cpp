// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/blockdev.h"
#include "esxi/import_log.h"
#include "esxi/transfer.h"
#include "unit/esxi/rig.h"

namespace vmfs::tool {

using esxi::testing::content_with;
using esxi::testing::read_text;
using esxi::testing::SparseStore;

TEST(an_import_log_cut_anywhere_keeps_its_whole_lines_and_goes_on) {
    const std::string name = "a b\n|0A\xff";
    const auto whole = std::make_shared<SparseStore>();
    ImportLog first = MUST(ImportLog::read(whole));
    MUST(first.add(name, {"origin", 5}));
    const uint64_t first_end = MUST(whole->size());
    MUST(first.add(name, {"origin", 123456}));
    const std::string text = MUST(read_text(*whole, 0, MUST(whole->size())));
    for (size_t length = 0; length < text.size(); ++length) {
        const auto cut = std::make_shared<SparseStore>(text.substr(0, length));
        if (length % 2 == 0) MUST(cut->resize(text.size()));
        ImportLog log = MUST(ImportLog::read(cut));
        CHECK(log.find(name).value_or(ImportRecord{"", 0}).bytes == (length < first_end ? 0 : 5));
        MUST(log.add(name, {"o"}));
        const auto record = MUST(ImportLog::read(cut)).find(name);
        CHECK(record && record->origin == "o" && !record->bytes);
    }
}

TEST(an_import_log_of_another_version_or_with_damage_is_refused) {
    const auto read = [](std::string_view text) {
        return ImportLog::read(std::make_shared<SparseStore>(text));
    };
    CHECK_FAILS(read("vmfsctl-import 2\n"), Code::unsupported, "vmfsctl-import 2");
    CHECK_FAILS(read("vmfsctl-import 1\nsome origin name\n"), Code::corrupt, "line 2");
}

TEST(a_copy_checkpoints_only_what_it_has_written) {
    sim::simulate([](Runtime& runtime) {
        std::vector<uint64_t> offsets;
        for (uint64_t offset = 0; offset < 64 * MiB; offset += 2 * MiB) offsets.push_back(offset);
        const auto content =
            std::make_shared<SparseStore>(content_with(64 * MiB, offsets, 2 * MiB));
        esxi::testing::WatchedDevice source(runtime, content);
        SparseStore copy(64 * MiB);
        std::vector<uint64_t> checkpoints;
        const TransferWatch watch{
            [&](uint64_t) { runtime.sleep(100ms); },
            [&](uint64_t offset) -> Result<> {
                checkpoints.push_back(offset);
                const uint64_t last = round_down(offset - 1, 2 * MiB);
                CHECK(MUST(read_text(copy, last, 9)) == MUST(read_text(*content, last, 9)));
                return {};
            }};
        CHECK_EQ(MUST(copy_rest(runtime, source, copy, 0, watch)), 64 * MiB);
        // The first leg is the least, and at 10 MiB a second the others have just under 20.
        CHECK(checkpoints == (std::vector{16 * MiB, 35 * MiB, 54 * MiB}));
        MUST(compare_files(runtime, *content, copy, watch));
    });
}

TEST(a_comparison_finds_a_difference_in_data_and_in_a_hole_on_either_side) {
    sim::simulate([](Runtime& runtime) {
        SparseStore source = content_with(TiB, {GiB});
        const TransferWatch watch{[](uint64_t) {}};
        for (const uint64_t offset : {uint64_t{0}, GiB + 7, TiB - 1}) {
            SparseStore copy = source;
            copy.put<uint8_t>(offset, offset == GiB + 7 ? 0 : 1);
            const std::string where = fmt::format("offset {}", offset);
            CHECK_FAILS(compare_files(runtime, source, copy, watch), Code::corrupt, where);
            CHECK_FAILS(compare_files(runtime, copy, source, watch), Code::corrupt, where);
        }
        SparseStore shorter(TiB - 1);
        CHECK_FAILS(compare_files(runtime, source, shorter, watch), Code::corrupt, "bytes");
    });
}

TEST(names_stay_text_for_qemu_and_the_shell) {
    CHECK_EQ(blockdev_values("n", "/a,b", "").at(0), "driver=file,node-name=n-file,filename=/a,,b");
    CHECK_EQ(shell_word("a=b,c"), "a=b,c");
    CHECK_EQ(shell_word("it's $x"), "'it'\\''s $x'");
    CHECK_EQ(shell_word("a\x1b'\n"), "$'a\\x1b\\x27\\x0a'");
}

}  // namespace vmfs::tool
