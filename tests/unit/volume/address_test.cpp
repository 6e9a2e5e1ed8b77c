// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/address.h"

#include "unit/test.h"
#include "volume/path.h"

using namespace vmfs;

TEST(an_iscsi_address_reads_back_from_its_own_text) {
    const LunAddress address = MUST(
        parse_lun("iscsi://me@[::1]:3261/iqn.2001-05.x:y/7?portal=b&initiator-name=iqn.a%26b"));
    CHECK_EQ(address.name(), "iscsi://[::1]:3261/iqn.2001-05.x:y/7");
    const LunAddress again = MUST(parse_lun(address.text()));
    CHECK_EQ(again.login.chap.user, "me");
    CHECK_EQ(again.login.initiator, "iqn.a&b");
    CHECK_EQ(again.portals.at(1).text(), "b:3260");
}

TEST(a_portal_may_have_a_target_name_and_number_of_its_own) {
    LunAddress address =
        MUST(parse_lun("iscsi://a/iqn.x:a/7?portal=b/iqn.x:b/7&portal=c:9/iqn.x:a/7"
                       "&target-user=array&header-digest=crc32c"));
    MUST(address.set("portal", "iscsi://[::1]/iqn.x:d/3"));
    const LunAddress again = MUST(parse_lun(address.text()));
    CHECK(again.portals == address.portals && again.login == address.login);
    CHECK_EQ(again.portals.at(2).text(), "c:9");
    CHECK_EQ(again.portals.at(3).text(), "[::1]:3260/iqn.x:d/3");
    CHECK_EQ(address.neighbour("iqn.x:a", 8).text(),
             "iscsi://a:3260/iqn.x:a/8?target-user=array&header-digest=crc32c"
             "&portal=b:3260/iqn.x:b/8&portal=c:9");
    CHECK_FAILS(address.set("portal", "b/iqn.x:b"), Code::invalid, "is not a portal");
    CHECK_FAILS(address.set("portal", "me:sesame@b/iqn.x:b/1"), Code::invalid, "password-secret");
    CHECK_FAILS(address.set("header-digest", "md5"), Code::invalid, "crc32c");
}

TEST(a_file_lun_may_have_odd_characters_in_its_name) {
    CHECK_EQ(MUST(parse_lun("/srv/what? a#b.img")).file, "/srv/what? a#b.img");
    const UrlParts parts = MUST(split_url("vmfs:/srv/a#b.img#/x#/y"));
    CHECK_EQ(parts.lun, "/srv/a#b.img");
    CHECK_EQ(parts.path, "/x#/y");
}

TEST(bad_addresses_are_refused_and_never_echo_a_password) {
    CHECK_FAILS(parse_lun("iscsi://host/iqn.x"), Code::invalid, "iscsi://host[:port]/iqn/n");
    CHECK_FAILS(parse_lun("iscsi://host:99999/iqn.x/0"), Code::invalid, "not a portal");
    CHECK_FAILS(parse_lun("iscsi://host/iqn.x/0?colour=red"), Code::invalid, "no option 'colour'");
    CHECK_FAILS(parse_lun("nfs://host/export"), Code::invalid, "is not a LUN");
    CHECK_FAILS(split_url("vmfs:/srv/lun.img"), Code::invalid, "vmfs:LUN#/path");
    for (const std::string lun :
         {"iscsi://me%sesame@host/iqn.x/0", "iscsi://me:ses/ame@host/iqn.x/0"}) {
        CHECK_FAILS(parse_lun(lun), Code::invalid, "password-secret");
        CHECK(split_url("vmfs:" + lun).error().message.find("me@") == std::string::npos);
    }
}

TEST(paths_are_resolved_as_text_and_checked) {
    CHECK_EQ(MUST(VolumePath::parse("//vm1/./../base//disk")).text(), "/base/disk");
    CHECK_FAILS(VolumePath::parse("vm1"), Code::invalid, "must start with '/'");
    CHECK_FAILS(VolumePath::parse("/.."), Code::invalid, "leads out");
    CHECK_FAILS(VolumePath::parse("/a\nb"), Code::invalid, "a\\x0ab");
    CHECK_FAILS(VolumePath::parse("/" + std::string(256, 'x')), Code::invalid, "255");
}
