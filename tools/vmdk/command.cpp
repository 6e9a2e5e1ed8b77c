// SPDX-License-Identifier: GPL-2.0-or-later
#include "actions.h"
#include "commands.h"
#include "places.h"

namespace vmfs::tool::chains {
namespace {

using Kind = Parameter::Kind;

std::vector<Parameter> with_vmdk_options(std::vector<Parameter> parameters) {
    parameters.push_back(
        {Kind::option, "--allow",
         "A file, folder or URL outside a descriptor's folder that it may name; may be repeated"});
    return with_lun_options(std::move(parameters));
}

const bool vmdk_added = add_command({
    .name = "vmdk",
    .summary = "Show and maintain VMware's disks and snapshot chains",
    .example = "vmfsctl vmdk tree vm1",
    .subcommands =
        {
            {"tree", "Draw a folder's chains, and say what is broken", "vmfsctl vmdk tree vm1",
             with_vmdk_options({{Kind::operand, "FOLDER", "A local path or a URL"},
                                {Kind::flag, "--check", "Check every grain table too"},
                                {Kind::flag, "--json", "Print JSON"}}),
             run_vmdk_tree},
            {"info", "Show a disk's links and its disk database",
             "vmfsctl vmdk info vm1/disk-000002.vmdk",
             with_vmdk_options(
                 {{Kind::operand, "DISK", "A descriptor"}, {Kind::flag, "--json", "Print JSON"}}),
             run_vmdk_info},
            {"consolidate", "Merge a link and those below it into one, and delete the deltas",
             "vmfsctl vmdk consolidate vm1/disk-000002.vmdk",
             with_vmdk_options({{Kind::operand, "DISK", "The highest link to merge"},
                                {Kind::option, "--into",
                                 "The link to merge into (default: the lowest that is safe)"},
                                {Kind::flag, "--force",
                                 "Go on although other links in the folder are broken or in use"}}),
             run_vmdk_consolidate},
            {"mend", "Make a delta accept its parent as it is now",
             "vmfsctl vmdk mend vm1/disk-000001.vmdk",
             with_vmdk_options(
                 {{Kind::operand, "DELTA", "The delta's descriptor"},
                  {Kind::option, "--parent", "Another parent, relative to the delta's folder"}}),
             run_vmdk_mend},
        },
});

}  // namespace
}  // namespace vmfs::tool::chains
