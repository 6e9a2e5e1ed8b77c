// SPDX-License-Identifier: GPL-2.0-or-later
// grow, reclaim, resignature and rdm: the commands that concern the array's LUNs.
#include "base/machine.h"
#include "output.h"
#include "volume/reports.h"
#include "volume/resignature.h"

namespace vmfs::tool {
namespace {

Result<> run_grow(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto datastore = TRY(own_datastore(places, arguments));
    Volume& volume = *TRY(datastore->writable(""));
    uint64_t gained = 0;
    if (!arguments.has("--add")) gained = TRY(volume.grow());
    const LunAddress head = TRY(places.address(arguments.text("LUN")));
    for (const std::string& lun : arguments.all("--add"))
        gained += TRY(volume.span(wary_opener(runtime, TRY(address_beside(head, lun))),
                                  arguments.has("--force")));
    print_facts({{"added-bytes", gained},
                 {"total-bytes", volume.layout().count_of(Resource::file_block) * block_size}},
                arguments);
    return {};
}

Result<> run_reclaim(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto datastore = TRY(own_datastore(places, arguments));
    Volume& volume = *TRY(datastore->writable(""));
    TRY(volume.reclaim(arguments.has("--all")));
    print_facts({{"unmapped-bytes", volume.offloads().unmapped_bytes.load()}}, arguments);
    return {};
}

Result<> run_resignature(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const LunAddress address = TRY(places.address(arguments.text("LUN")));
    const Duration timeout = TRY(places.io_timeout());
    const auto resigned = [&]() -> Result<Uuid> {
        const auto lun = TRY(open_lun(
            runtime, address, {.io_timeout = timeout, .may_break_reservations = false}, true));
        return resignature(*lun, {arguments.has("--moved"),
                                  finder_beside(runtime, address, {timeout}), print_notice});
    }();
    // Another host may have been first, which is as good.
    if (failed_with(resigned, Code::exists)) print_notice(resigned.error().message);
    if (!resigned && resigned.error().code != Code::exists) return Failure(resigned.error());
    const auto datastore = TRY(own_datastore(places, arguments));
    if (resigned) TRY(datastore->own()->recover());
    Facts facts = TRY(datastore->info());
    facts.emplace_back("was-copy", resigned.has_value());
    print_facts(facts, arguments);
    return {};
}

Result<> run_rdm(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const Place place = TRY(places.locate_url(arguments.text("URL")));
    Volume& volume = *TRY(place.datastore()->writable(place.path()));
    const LunAddress head = TRY(places.address(TRY(split_url(arguments.text("URL"))).lun));
    return volume.map_device(TRY(VolumePath::parse(place.path())), own_ownership(0666),
                             wary_opener(runtime, TRY(address_beside(head, arguments.text("LUN")))),
                             arguments.text("--mode") == "physical");
}

const bool grow_added = add_command(
    {"grow", "Take in the space that the volume's LUNs have gained, or span another LUN",
     "vmfsctl grow iscsi://san1/iqn.2001-05.com.example:vms/0 --add "
     "iscsi://san1/iqn.2001-05.com.example:vms/1",
     with_lun_options({lun_operand(),
                       {Parameter::Kind::option, "--add", "A LUN to span; may be repeated"},
                       {Parameter::Kind::flag, "--force",
                        "Overwrite what that LUN holds, unless it is a volume"},
                       json_flag()}),
     run_grow});

const bool reclaim_added = add_command(
    {"reclaim", "Give the array back the freed blocks that no member has sent UNMAP for yet",
     "vmfsctl reclaim iscsi://san1/iqn.2001-05.com.example:vms/0",
     with_lun_options({lun_operand(),
                       {Parameter::Kind::flag, "--all", "Send UNMAP for all free blocks"},
                       json_flag()}),
     run_reclaim});

const bool resignature_added =
    add_command({"resignature", "Give an array's copy of a volume an identity of its own",
                 "vmfsctl resignature iscsi://san1/iqn.2001-05.com.example:restored/0",
                 with_lun_options({lun_operand(),
                                   {Parameter::Kind::flag, "--moved",
                                    "It is the original, on other LUNs: keep its identity"},
                                   json_flag()}),
                 run_resignature});

const bool rdm_added = add_command(
    {"rdm", "Make a raw device mapping: a file that stands for another LUN",
     "vmfsctl rdm 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1/db.rdm' "
     "iscsi://san1/iqn.2001-05.com.example:db/0",
     with_lun_options({{Parameter::Kind::operand, "URL", "The new file"},
                       {Parameter::Kind::operand, "LUN", "The LUN that it stands for"},
                       {Parameter::Kind::option,
                        "--mode",
                        "With physical, a scsi-block device passes the guest's commands through",
                        {"virtual", "physical"}}}),
     run_rdm});

}  // namespace
}  // namespace vmfs::tool
