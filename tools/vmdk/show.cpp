// SPDX-License-Identifier: GPL-2.0-or-later
// The subcommands that only read.
#include <nlohmann/json.hpp>

#include "actions.h"
#include "base/text.h"
#include "output.h"
#include "survey.h"

namespace vmfs::tool::chains {
namespace {

using namespace vmdk;
using Json = nlohmann::ordered_json;

std::string hex_cid(uint32_t cid) {
    return fmt::format("{:08x}", cid);
}

std::string summary_of(const Descriptor& descriptor) {
    return fmt::format("{}, {}, CID {}{}", printable(descriptor.create_type()),
                       human_size(descriptor.size()), hex_cid(descriptor.cid()),
                       descriptor.get("changeTrackPath") ? ", change tracking" : "");
}

Json link_json(const std::string& name, const std::optional<Descriptor>& descriptor) {
    Json entry = {{"name", name}};
    if (!descriptor) return entry;
    entry["create-type"] = descriptor->create_type();
    entry["size"] = descriptor->size();
    entry["cid"] = hex_cid(descriptor->cid());
    entry["parent-cid"] = hex_cid(descriptor->parent_cid());
    entry["change-tracking"] = descriptor->get("changeTrackPath").has_value();
    return entry;
}

void draw_tree(const Survey& survey, const SurveyedLink& root) {
    struct Row {
        const SurveyedLink* link;
        std::string branch;  // before its name
        std::string below;   // before the lines under it
    };
    for (std::vector<Row> rows = {{&root, "", ""}}; !rows.empty();) {
        const Row row = std::move(rows.back());
        rows.pop_back();
        const SurveyedLink& link = *row.link;
        print(row.branch + printable(survey.short_name(link.path)));
        if (link.descriptor) print("  " + summary_of(*link.descriptor));
        print(link.in_use ? "  (in use)\n" : "\n");
        for (const std::string& problem : link.problems) {
            print(fmt::format("{}{}BROKEN: {}\n", row.below,
                              link.children.empty() ? "    " : "│   ", printable(problem)));
        }
        for (auto child = link.children.rbegin(); child != link.children.rend(); ++child) {
            const bool last = child == link.children.rbegin();
            rows.push_back({&survey.links.at(*child), row.below + (last ? "└── " : "├── "),
                            row.below + (last ? "    " : "│   ")});
        }
    }
}

Json survey_json(const Survey& survey) {
    Json report = {{"links", Json::array()}, {"stray-files", Json::array()}};
    for (const auto& [path, link] : survey.links) {
        Json entry = link_json(survey.short_name(path), link.descriptor);
        if (!link.parent.empty()) entry["parent"] = survey.short_name(link.parent);
        entry["in-use"] = link.in_use;
        entry["problems"] = link.problems;
        report["links"].push_back(std::move(entry));
    }
    for (const std::string& path : survey.strays)
        report["stray-files"].push_back(survey.short_name(path));
    return report;
}

}  // namespace

Result<> run_vmdk_tree(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const Survey survey = TRY(survey_folder(runtime, places, arguments.text("FOLDER"),
                                            {arguments.all("--allow"), arguments.has("--check")}));
    if (arguments.has("--json")) {
        print_json(survey_json(survey));
    } else {
        for (const auto& [path, link] : survey.links) {
            if (link.parent.empty()) draw_tree(survey, link);
        }
        for (const std::string& path : survey.strays) {
            print(printable(survey.short_name(path)) + "  (no descriptor names it)\n");
        }
        if (survey.links.empty()) print("no VMDK descriptor is in this folder\n");
    }
    const auto broken =
        std::count_if(survey.links.begin(), survey.links.end(),
                      [](const auto& entry) { return !entry.second.problems.empty(); });
    if (broken == 0) return {};
    return fail(Code::corrupt, "broken links: {} of {}", broken, survey.links.size());
}

Result<> run_vmdk_info(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto chain = TRY(Chain::open(vmdk_environment(runtime), vmdk_opener(places),
                                       arguments.text("DISK"), {arguments.all("--allow")}));
    Json report = {{"links", Json::array()}, {"database", Json::object()}};
    std::vector<std::vector<std::string>> rows;
    for (const auto& link : chain->links()) {
        const auto file = link->descriptor();
        report["links"].push_back(link_json(file->path(), file->descriptor()));
        rows.push_back({file->path(), summary_of(file->descriptor())});
    }
    for (const Setting& entry : chain->database()) {
        report["database"][entry.key] = entry.value;
        rows.push_back({entry.key, entry.value});
    }
    arguments.has("--json") ? print_json(report) : print_table(rows);
    return {};
}

}  // namespace vmfs::tool::chains
