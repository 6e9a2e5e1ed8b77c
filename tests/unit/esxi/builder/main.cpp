// SPDX-License-Identifier: GPL-2.0-or-later
// The builder as a program, for the system tests. It reads a plan in JSON from standard
// input (tests/system/esxi/vmware.py writes it), and prints where each file's lock is.
#include <iostream>
#include <nlohmann/json.hpp>

#include "base/local_file.h"
#include "base/standalone.h"
#include "unit/esxi/builder/builder.h"

namespace vmfs::esxi::build {
namespace {

using nlohmann::json;

FilePlan file_plan(const json& file) {
    const std::map<std::string, FilePlan::Shape> shapes{
        {"smallest", FilePlan::Shape::smallest},   {"sub-blocks", FilePlan::Shape::sub_blocks},
        {"blocks", FilePlan::Shape::blocks},       {"pointers", FilePlan::Shape::pointers},
        {"pointers2", FilePlan::Shape::pointers2}, {"indirect", FilePlan::Shape::indirect}};
    return {.shape = shapes.at(file.value("shape", "smallest")),
            .thick = file.value("thick", false),
            .large_blocks = file.value("large_blocks", false),
            .scattered = file.value("scattered", false)};
}

void add_planned_file(Runtime& runtime, Builder& builder, const json& file) {
    const std::string path = file.at("path");
    if (file.contains("at")) builder.skip_to(file["at"]);
    if (file.contains("link")) {
        builder.add_link(path, file["link"].get<std::string>());
    } else if (file.contains("raw_device_size")) {
        builder.add_raw_device_map(path, file["raw_device_size"]);
    } else if (file.contains("text")) {
        builder.add_text(path, file["text"].get<std::string>(), file_plan(file));
    } else {
        const auto source =
            sure(LocalFile::open(runtime, file.at("source"), LocalFile::Mode::read));
        builder.add_file(path, *source, file_plan(file));
    }
    if (file.contains("lock")) {
        builder.set_lock(path, file["lock"], {HostPlan()});
        builder.beat({}, 1, file.value("host_has_slot", true));
    }
}

json build_planned_volume(Runtime& runtime, const json& request) {
    VolumePlan plan{.version = request.at("version"),
                    .label = request.at("label"),
                    .identity = request.at("identity"),
                    .stretches = {},
                    .sub_blocks_behind_pointers = request["version"] == 6};
    Stores stores;
    for (const json& lun : request.at("luns")) {
        plan.stretches.push_back({stores.size(), lun.at("bytes")});
        stores.push_back(sure(LocalFile::open(runtime, lun.at("path"), LocalFile::Mode::create)));
    }
    Builder builder(plan, stores);
    json places{{"slot", builder.luns().locate(builder.slot_of({}))}};
    for (const json& file : request.at("files")) {
        add_planned_file(runtime, builder, file);
        const std::string path = file["path"];
        places[path] = builder.luns().locate(builder.lock_of(path));
    }
    builder.finish();
    return places;
}

}  // namespace
}  // namespace vmfs::esxi::build

int main() {
    int status = 0;
    vmfs::StandaloneRuntime runtime;
    runtime.run([&] {
        try {
            const auto request = nlohmann::json::parse(std::cin);
            std::cout << vmfs::esxi::build::build_planned_volume(runtime, request) << '\n';
        } catch (const std::exception& error) {
            std::cerr << "bad plan: " << error.what() << '\n';
            status = 1;
        }
    });
    return status;
}
