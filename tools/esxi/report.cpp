// SPDX-License-Identifier: GPL-2.0-or-later
#include "report.h"

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "blockdev.h"
#include "output.h"

namespace vmfs::tool {
namespace {

void tell(const std::string& line) {
    std::fputs((line + "\n").c_str(), stderr);
}

std::string_view firmware_of(const Vmx& vmx) {
    return vmx.efi ? "efi" : "bios";
}

}  // namespace

void ImportReport::add_folder(FolderPlan plan) {
    for (std::string& note : plan.notes) {
        if (!json_) tell("note: " + note);
        notes_.push_back(std::move(note));
    }
    for (VmTask& vm : plan.vms) {
        if (!json_) print_vm(vm);
        vms_.push_back(std::move(vm));
    }
}

std::vector<std::string> ImportReport::blockdevs_of(const DiskTask& disk) const {
    const SourceFile datastore{disk.top.source.store, "/"};
    return blockdev_values(node_name_for(disk.slot), destination_.name_of(disk.top.target),
                           mode_ == ImportMode::instant ? datastore.url() : "");
}

void ImportReport::print_vm(const VmTask& vm) const {
    print(fmt::format("# {} ({}), firmware {}\n", printable(vm.vmx.name), printable(vm.source.path),
                      firmware_of(vm.vmx)));
    for (const DiskTask& disk : vm.disks) {
        for (const std::string& value : blockdevs_of(disk)) {
            print(fmt::format("-blockdev {}\n", shell_word(value)));
        }
    }
    std::fflush(stdout);
}

void ImportReport::print_as_json(uint64_t copied_bytes) const {
    using Json = nlohmann::ordered_json;
    Json vms = Json::array();
    for (const VmTask& vm : vms_) {
        Json disks = Json::array();
        for (const DiskTask& disk : vm.disks) {
            Json arguments = Json::array();
            for (const std::string& value : blockdevs_of(disk)) {
                arguments.push_back("-blockdev");
                arguments.push_back(value);
            }
            disks.push_back({{"slot", disk.slot},
                             {"descriptor", destination_.name_of(disk.top.target)},
                             {"size", disk.descriptor.size()},
                             {"node-name", node_name_for(disk.slot)},
                             {"arguments", arguments}});
        }
        vms.push_back({{"name", vm.vmx.name},
                       {"vmx", vm.source.path},
                       {"firmware", firmware_of(vm.vmx)},
                       {"disks", disks}});
    }
    Json problems = Json::array();
    for (const Error& problem : problems_) problems.push_back(problem.message);
    print_json(
        {{"vms", vms}, {"copied-bytes", copied_bytes}, {"notes", notes_}, {"problems", problems}});
}

Result<> ImportReport::finish(uint64_t copied_bytes) {
    if (json_) {
        print_as_json(copied_bytes);
    } else if (!vms_.empty() || copied_bytes > 0) {
        tell(fmt::format("imported {} VM{}, and copied {}", vms_.size(),
                         vms_.size() == 1 ? "" : "s", human_size(copied_bytes)));
        if (mode_ == ImportMode::instant) {
            tell("The disks need the old LUN, unchanged, until block-stream has finished on each.");
        }
    }
    if (problems_.empty()) return {};
    if (problems_.size() == 1) return Failure(problems_[0]);
    for (const Error& problem : problems_) tell("problem: " + problem.message);
    return fail(problems_[0].code, "{} folders were not imported", problems_.size());
}

}  // namespace vmfs::tool
