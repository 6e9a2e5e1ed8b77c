// SPDX-License-Identifier: GPL-2.0-or-later
// Creating disks for QEMU, which makes the files itself.
#include "base/text.h"
#include "qemu/bridge/qemu_runtime.h"
#include "qemu/bridge/vmdk/node.h"

using namespace vmfs;
using namespace vmfs::qemu;
using namespace vmfs::vmdk;

struct VmdkPlan {
    std::vector<PlannedFile> files;
    std::vector<std::string> paths;
};

namespace {

std::string or_empty(const char* text) {
    return text != nullptr ? text : "";
}

Result<> make_plan(VmdkPlan& plan, const VmdkSpec& given) {
    const std::string folder = folder_of(given.path);
    DiskSpec spec{.size = given.size,
                  .subformat = or_empty(given.subformat),
                  .adapter_type = or_empty(given.adapter_type),
                  .hardware_version = or_empty(given.hardware_version),
                  .tools_version = or_empty(given.tools_version),
                  .zeroed_grains = given.zeroed_grains,
                  .thick = given.thick};
    for (const char* const* path = given.extent_paths; path != nullptr && *path != nullptr;
         path++) {
        if (canonical(folder_of(*path)) != canonical(folder)) {
            return fail(Code::invalid, "extent {} is not in the descriptor's folder",
                        printable(*path));
        }
        spec.extent_names.push_back(base_name(*path));
    }
    std::string parent_path;
    if (given.parent != nullptr) {
        const DescriptorFile parent =
            TRY(peek_descriptor(nullptr, path_from(folder, given.parent)));
        parent_path = canonical(parent.path());
        if (parent_path.starts_with("json:")) {
            return fail(Code::invalid, "a descriptor can name its parent only by a path or a URL");
        }
        const bool json = std::string_view(given.parent).starts_with("json:");
        spec.parent = {hint_for(folder, json ? parent_path : given.parent), parent.descriptor()};
    }
    plan.files = TRY(plan_disk(runtime(), base_name(given.path), spec));
    for (const PlannedFile& file : plan.files) {
        if (canonical(plan.paths.emplace_back(folder + file.name)) == parent_path) {
            return fail(Code::invalid, "the new disk would overwrite its parent, {}",
                        printable(parent_path));
        }
    }
    return {};
}

}  // namespace

int vmdk_plan_new(const VmdkSpec* spec, VmdkPlan** plan, char** error) {
    auto made = std::make_unique<VmdkPlan>();
    const int status = to_status(make_plan(*made, *spec), error);
    if (status == 0) *plan = made.release();
    return status;
}

size_t vmdk_plan_count(const VmdkPlan* plan) {
    return plan->files.size();
}

VmdkPlannedFile vmdk_plan_file(const VmdkPlan* plan, size_t index) {
    const PlannedFile& file = plan->files[index];
    return {plan->paths[index].c_str(), file.is_flat() ? file.size : 0};
}

int vmdk_plan_format(const VmdkPlan* plan, size_t index, BdrvChild* file, char** error) {
    ChildStore store(file, printable(plan->paths[index]));
    return to_status(format_file(plan->files[index], store), error);
}

void vmdk_plan_free(VmdkPlan* plan) {
    delete plan;
}
