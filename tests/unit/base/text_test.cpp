// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/text.h"
#include "base/units.h"
#include "unit/test.h"

using namespace vmfs;

TEST(sizes_are_read_as_qemu_img_reads_them) {
    CHECK_EQ(MUST(parse_size("4096")), 4096);
    CHECK_EQ(MUST(parse_size("010")), 10);
    CHECK_EQ(MUST(parse_size("0x1e")), 30);
    CHECK_EQ(MUST(parse_size("512b")), 512);
    CHECK_EQ(MUST(parse_size("64k")), 64 * KiB);
    CHECK_EQ(MUST(parse_size("1.5G")), 1536 * MiB);
    CHECK_EQ(MUST(parse_size(".5m")), 512 * KiB);
    CHECK_EQ(MUST(parse_size("12.345M")), 12944671);
    CHECK_EQ(MUST(parse_size("64T")), 64 * TiB);
    for (const char* bad : {"", "G", ".", "-1", "1.5", "1GB", "1 G", "1e3", "0x1G", "1,5G"}) {
        CHECK_FAILS(parse_size(bad), Code::invalid, "is not a size");
    }
    CHECK_FAILS(parse_size("8E"), Code::too_large, "8E");
}

TEST(sizes_and_times_are_shown_briefly) {
    CHECK_EQ(human_size(1023), "1023 B");
    CHECK_EQ(human_size(1536 * MiB), "1.5 GiB");
    CHECK_EQ(human_duration(250ms), "250 ms");
    CHECK_EQ(human_duration(1333ms), "1.3 s");
    CHECK_EQ(human_duration(20s), "20 s");
}

TEST(control_characters_and_bad_utf8_are_escaped) {
    CHECK_EQ(printable("gr\xc3\xbc\x1b[2J\xff"), "gr\xc3\xbc\\x1b[2J\\xff");
    CHECK(is_utf8("\xf0\x9f\x92\xbe"));
    CHECK(!is_utf8("\xed\xa0\x80") && !is_utf8("\xc0\xaf") && !is_utf8("\xe2\x82"));
}
