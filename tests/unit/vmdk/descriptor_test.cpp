// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/vmdk/rig.h"

using namespace vmfs;
using namespace vmfs::test;
using namespace std::string_literals;

namespace {

const std::string clean_text =
    "# Disk DescriptorFile\nversion=1\nCID=1a2b3c4d\nparentCID=0000beef\ncreateType=\"custom\"\n"
    "parentFileNameHint=\"my base.vmdk\"\n\n# Extent description\n"
    "RW 16 FLAT \"a b.vmdk\" 8\nRDONLY 8 ZERO\n\n#DDB\nddb.adapterType = \"ide\"\n";

std::string replaced(std::string text, std::string_view old, std::string_view with) {
    for (size_t at = 0; (at = text.find(old, at)) != std::string::npos; at += with.size()) {
        text.replace(at, old.size(), with);
    }
    return text;
}

std::string widened(std::string_view text, std::string_view encoding) {
    return from_utf8(text, encoding).value_or("");
}

std::vector<std::string> saved_forms() {
    return {
        clean_text,
        replaced(clean_text, "\n", "\r\n"),
        replaced(clean_text, "\n", "\r"),
        replaced(clean_text, "\n", " \t\n  "),
        replaced(clean_text, "=", " \t= "),
        replaced(clean_text, "\"", ""),
        replaced(clean_text, "\"", "'"),
        replaced(clean_text, "\n", " # a \"remark\"\n"),
        replaced(replaced(clean_text, "RW 16 FLAT", "rw\t16\tflat"), "parentCID", "PARENTcid"),
        clean_text.substr(clean_text.find("RW")) + clean_text.substr(0, clean_text.find("RW")),
        clean_text.substr(0, clean_text.size() - 1),
        clean_text + "\x1a",
        "\xef\xbb\xbf" + clean_text,
        "\xff\xfe" + widened(clean_text, "UTF-16LE"),
        "\xfe\xff" + widened(clean_text, "UTF-16BE"),
        widened(clean_text, "UTF-16LE"),
    };
}

Result<Descriptor> with_line(std::string_view line) {
    return Descriptor::parse(fmt::format("CID=1\nRW 8 ZERO\n{}\n", line));
}

}  // namespace

TEST(every_saved_form_gives_the_same_disk) {
    for (const std::string& form : saved_forms()) {
        const Descriptor parsed = MUST(Descriptor::parse(form + std::string(100, '\0')));
        CHECK_EQ(parsed.cid(), 0x1a2b3c4d);
        CHECK_EQ(parsed.parent_cid(), 0xbeef);
        CHECK_EQ(parsed.parent_hint().at(0), "my base.vmdk");
        CHECK_EQ(parsed.size(), 24 * 512);
        CHECK_EQ(parsed.extents().at(0).file.at(0), "a b.vmdk");
        CHECK_EQ(parsed.extents().at(0).offset, 8 * 512);
        CHECK_EQ(parsed.extents().at(1).access, Access::read_only);
        CHECK(parsed.get("DDB.ADAPTERTYPE") == "ide");
        CHECK(parsed.serialize() == form);
    }
}

TEST(a_new_cid_changes_no_other_byte) {
    for (const std::string& form : saved_forms()) {
        Descriptor parsed = MUST(Descriptor::parse(form));
        MUST(parsed.set_cid("CID", 0x1a2b3c45));
        const std::string after = parsed.serialize();
        CHECK_EQ(after.size(), form.size());
        size_t changed = 0;
        for (size_t at = 0; at < form.size(); at++) changed += form[at] != after[at] ? 1 : 0;
        CHECK_EQ(changed, 1);
    }
}

TEST(added_keys_survive_a_round_trip_in_every_form) {
    for (const std::string& form : saved_forms()) {
        Descriptor parsed = MUST(Descriptor::parse(form));
        MUST(parsed.set("ddb.note", "é \"|41\" # x"));
        MUST(parsed.set("parentFileNameHint", "it's #2.vmdk"));
        const Descriptor again = MUST(Descriptor::parse(parsed.serialize()));
        CHECK(again.get("ddb.note") == "é \"|41\" # x");
        CHECK(again.get("ddb.adapterType") == "ide");
        CHECK_EQ(again.parent_hint().at(0), "it's #2.vmdk");
    }
}

TEST(names_are_read_and_written_in_the_declared_encoding) {
    const std::pair<std::string, std::string> samples[] = {{"GBK", "磁盘"},
                                                           {"Shift_JIS", "表示"},
                                                           {"windows-1250", "łódź"},
                                                           {"windows-949-2000", "디스크"}};
    for (const auto& [encoding, name] : samples) {
        const std::string saved = widened(name, encoding);
        Descriptor parsed = MUST(Descriptor::parse(
            fmt::format("RW 8 FLAT \"{}\" 0\nddb.encoding = \"{}\"\n", saved, encoding)));
        CHECK_EQ(parsed.extents()[0].file.at(0), name);
        CHECK_EQ(parsed.extents()[0].file.at(1), saved);
        MUST(parsed.set("parentFileNameHint", name));
        CHECK(parsed.serialize().starts_with("parentFileNameHint=\"" + saved + "\"\n"));
        CHECK_FAILS(parsed.set("x", "🙂"), Code::invalid, "cannot hold");
    }
}

TEST(a_name_may_hold_any_character) {
    for (const std::string name :
         {"a\"b", "# 1", "a = b", "x 12", "a\" 5 \"b", "RW 8 ZERO", "a\\b"}) {
        const Descriptor parsed = MUST(with_line("RW 8 FLAT \"" + name + "\" 4"));
        CHECK_EQ(parsed.extents().at(1).file.at(0), name);
        CHECK_EQ(parsed.extents().at(1).offset, 2048);
    }
}

TEST(a_line_that_is_not_understood_is_an_error_with_its_number) {
    for (const std::string_view line :
         {"RW 8", "RW x FLAT \"a\"", "RW -8 FLAT \"a\"", "RW 8 FLAT", "RW 8 FLAT \"a",
          "WR 8 FLAT \"a\" 0", "RW 8 FLAT \"a\" 0x10", "RW 8 FLAT \"a\" 0 9", "RW 8 SPARSE \"a\" 5",
          "RW 8 ZERO RW 8 ZERO", "words", "key = \"open", "CID=2", "parentCID=123456789"}) {
        CHECK_FAILS(with_line(line), Code::corrupt, "line 3");
    }
    CHECK_FAILS(with_line("RW 8 VSANSPARSE \"a\""), Code::unsupported, "line 3");
    CHECK_FAILS(with_line("version=4"), Code::unsupported, "line 3");
    CHECK_FAILS(with_line("\0RW 8 ZERO"s), Code::corrupt, "line 3");
    CHECK_FAILS(with_line("encryption.keySafe = \"x\""), Code::unsupported, "encrypted");
}

TEST(limits_are_refused) {
    std::string text;
    for (uint64_t count = 0; count < max_extents; count++) text += "RW 1 ZERO\n";
    CHECK_EQ(MUST(Descriptor::parse(text)).extents().size(), max_extents);
    CHECK_FAILS(Descriptor::parse(text + "RW 1 ZERO"), Code::too_large, "65536 extents");
    CHECK_FAILS(Descriptor::parse(std::string(max_descriptor_size + 1, '#')), Code::too_large,
                "16 MiB");
    CHECK_FAILS(with_line("RW 18446744073709551615 ZERO"), Code::too_large, "64 TiB");
}

RIG_TEST(an_extent_opened_by_mistake_names_its_descriptor) {
    rig.create("a.vmdk", {MiB, "vmfs"});
    rig.snapshot("a-000001.vmdk", "a.vmdk");
    rig.create("b.vmdk", {MiB, "twoGbMaxExtentSparse"});
    CHECK_FAILS(rig.try_open("a-flat.vmdk"), Code::unformatted, "descriptor, " + in_vm("a.vmdk"));
    CHECK_FAILS(rig.try_open("a-000001-delta.vmdk"), Code::unformatted, in_vm("a-000001.vmdk"));
    CHECK_FAILS(rig.try_open("b-s001.vmdk"), Code::unformatted, in_vm("b.vmdk"));
    rig.write("a.vmdk", 0, 4096, 'x');
    CHECK_FAILS(rig.try_open("a-flat.vmdk"), Code::unformatted, in_vm("a.vmdk"));
}

RIG_TEST(extents_stay_inside_the_folder_unless_allowed) {
    rig.folder.put("vmfs:lun#/secret", std::string(512, 's'));
    for (const std::string_view name : {"../secret", "/secret", "sub/../../secret"}) {
        rig.folder.put(in_vm("d.vmdk"), fmt::format("RW 1 FLAT \"{}\" 0\n", name));
        CHECK_FAILS(rig.try_open("d.vmdk"), Code::denied, "outside the descriptor's folder");
        CHECK_FAILS(rig.try_open("d.vmdk", {{"vmfs:lun#/sec"}}), Code::denied, "outside");
        CHECK(holds(MUST(rig.try_open("d.vmdk", {{"vmfs:lun#/secret"}}))->top(), 0, 512, 's'));
    }
    rig.folder.put(in_vm("d.vmdk"), "RW 1 FLAT \"vmfs:lun#/secret\" 0\n");
    CHECK_FAILS(rig.try_open("d.vmdk"), Code::not_found, in_vm("vmfs:lun#/secret"));
    rig.folder.put(in_vm("d.vmdk"), "RW 1 FLAT \"d.vmdk\" 0\n");
    CHECK_FAILS(rig.try_open("d.vmdk"), Code::corrupt, "its own extent");
}
