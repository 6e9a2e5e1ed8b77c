// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/vmx.h"

#include "unit/test.h"
#include "vmdk/encoding.h"

namespace vmfs::tool {
namespace {

const std::string one_disk = "scsi0:0.present = \"TRUE\"\nscsi0:0.fileName = \"Büro.vmdk\"\n";

std::string disks_in(std::string_view file) {
    std::string disks;
    for (const VmxDisk& disk : MUST(parse_vmx(file)).disks) {
        disks += fmt::format("{}={};", disk.slot, disk.file.front());
    }
    return disks;
}

std::string saved_as(std::string_view text, std::string_view encoding) {
    return vmdk::from_utf8(text, encoding).value_or("");
}

}  // namespace

TEST(a_vmx_gives_its_present_disks_in_order_and_no_other_devices) {
    std::string file = "#!/usr/bin/vmware\nfirmware = \"efi\"\ndisplayName = \"a |22b|22 #1\"\n";
    for (const char* slot : {"sata0:0", "scsi0:10", "scsi0:2", "nvme0:0", "scsi1:0", "ide0:0"}) {
        file += fmt::format("{0}.present = \"TRUE\"\n{0}.fileName = \"{0}.vmdk\"\n", slot);
    }
    file +=
        "scsi1.present = \"FALSE\"\nscsi0:2.deviceType = \"scsi-hardDisk\"\n"
        "scsi0:3.fileName = \"removed.vmdk\"\nscsi0:3.present = \"FALSE\"\n"
        "sata0:1.present = \"TRUE\"\nsata0:1.deviceType = \"cdrom-image\"\n"
        "sata0:1.fileName = \"a.iso\"\nfloppy0.fileName = \"a.flp\"\n"
        "sched.scsi0:4.shares = \"normal\"\nscsi0:2.mode = \"independent-nonpersistent\"\n";
    CHECK_EQ(disks_in(file),
             "scsi0:2=scsi0:2.vmdk;scsi0:10=scsi0:10.vmdk;nvme0:0=nvme0:0.vmdk;"
             "sata0:0=sata0:0.vmdk;ide0:0=ide0:0.vmdk;");
    const Vmx vmx = MUST(parse_vmx(file));
    CHECK(vmx.efi && !vmx.suspended && vmx.disks[0].nonpersistent && !vmx.disks[1].nonpersistent);
    CHECK_EQ(vmx.name, "a \"b\" #1");
}

TEST(a_vmx_as_people_save_it_gives_the_same_disks) {
    const std::string declared = ".encoding = \"windows-1252\"\n" + one_disk;
    for (const std::string& file : {
             one_disk,
             one_disk + one_disk + std::string(9, '\0'),
             "\xef\xbb\xbf" + declared,
             saved_as(declared, "CP1252"),
             saved_as(declared, "UTF-16"),
             saved_as(declared, "UTF-16BE"),
             std::string(
                 "\r\n SCSI0:0.Present=true # on\r\n\tscsi0:0.FILENAME\t= Büro.vmdk \r\n\x1a"),
             std::string(
                 "scsi0:0.fileName\xc2\xa0= \"B|C3|BCro.vmdk\" # a\rscsi0:0.present = \"1\""),
         }) {
        CHECK_EQ(disks_in(file), "scsi0:0=Büro.vmdk;");
    }
    CHECK_EQ(MUST(parse_vmx(declared)).disks.at(0).file.back(), "Büro.vmdk");
}

TEST(a_vmx_that_may_hide_a_disk_is_refused_with_its_line) {
    CHECK_FAILS(parse_vmx(one_disk + "scsi0:1.fileName \"b.vmdk\""), Code::corrupt, "line 3");
    CHECK_FAILS(parse_vmx(one_disk + "scsi0:1.fileName = \"b.vm"), Code::corrupt, "line 3");
    CHECK_FAILS(parse_vmx(one_disk + "scsi0:1.present = “TRUE”"), Code::corrupt, "line 3");
    CHECK_FAILS(parse_vmx(one_disk + "scsi0:0.fileName = b.vmdk"), Code::corrupt, "lines 2 and 3");
    CHECK_FAILS(parse_vmx(one_disk + "scsi0:1.present = TRUE"), Code::corrupt, "no fileName");
    CHECK_FAILS(parse_vmx(one_disk + '\0' + one_disk), Code::corrupt, "NUL");
    CHECK_FAILS(parse_vmx("firmware = efi."), Code::unsupported, "'efi.'");
    CHECK_FAILS(parse_vmx(""), Code::corrupt, "no settings");
    CHECK_FAILS(parse_vmx("encryption.keySafe = \"x\""), Code::unsupported, "encrypted");
}

}  // namespace vmfs::tool
