// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/reports.h"

#include <ctime>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "output.h"

namespace vmfs::tool {
namespace {

std::vector<std::string> human_row(const std::string& name, const Fact& fact) {
    if (const auto* text = std::get_if<std::string>(&fact)) return {name + ":", *text};
    if (const auto* truth = std::get_if<bool>(&fact)) return {name + ":", *truth ? "yes" : "no"};
    if (const auto* list = std::get_if<std::vector<std::string>>(&fact)) {
        std::string joined;
        for (const std::string& item : *list) joined += (joined.empty() ? "" : ", ") + item;
        return {name + ":", joined};
    }
    const uint64_t number = std::get<uint64_t>(fact);
    const auto without = [&](std::string_view suffix) {
        return name.substr(0, name.size() - suffix.size()) + ":";
    };
    const std::string size =
        human_size(number) + (number < KiB ? "" : fmt::format(" ({} bytes)", number));
    if (name.ends_with("-bytes")) return {without("-bytes"), size};
    if (name.ends_with("size")) return {name + ":", size};
    if (name.ends_with("-ns")) return {without("-ns"), human_time(static_cast<int64_t>(number))};
    return {name + ":", name == "mode" ? fmt::format("{:04o}", number) : std::to_string(number)};
}

}  // namespace

Parameter json_flag() {
    return {Parameter::Kind::flag, "--json", "Report in JSON"};
}

Parameter brief_flag() {
    return {Parameter::Kind::flag, "--brief",
            "Leave out shared and array-mapped bytes, which take long to count"};
}

Parameter lun_operand() {
    return {Parameter::Kind::operand, "LUN", "iscsi://host[:port]/iqn/n, or the path of a file"};
}

Parameter provision_option() {
    return {
        Parameter::Kind::option,
        "--provision",
        "Take space when written (thin, the default), now (thick), or now and write zeros (zeroed)",
        {"thin", "thick", "zeroed"}};
}

Provision provision_named(std::string_view name) {
    for (const Provision provision : {Provision::thick, Provision::zeroed}) {
        if (name == name_of(provision)) return provision;
    }
    return Provision::thin;
}

nlohmann::ordered_json to_json(const Facts& facts) {
    auto object = nlohmann::ordered_json::object();
    for (const auto& [name, fact] : facts) {
        object[name] =
            std::visit([](const auto& value) { return nlohmann::ordered_json(value); }, fact);
    }
    return object;
}

void print_facts(const Facts& facts, const Arguments& arguments) {
    if (arguments.has("--json")) return print_json(to_json(facts));
    std::vector<std::vector<std::string>> rows;
    for (const auto& [name, fact] : facts) {
        if (auto row = human_row(name, fact); !row.back().empty()) rows.push_back(std::move(row));
    }
    print_table(rows);
}

std::string human_time(int64_t nanoseconds) {
    const time_t seconds = nanoseconds / 1'000'000'000;
    tm local{};
    std::array<char, 32> text{};
    if (localtime_r(&seconds, &local) != nullptr)
        std::strftime(text.data(), text.size(), "%F %T", &local);
    return text.data();
}

Result<std::shared_ptr<Datastore>> own_datastore(Places& places, const Arguments& arguments,
                                                 bool accept_backup_header) {
    places.settings.accept_backup_header = accept_backup_header;
    places.settings.is_for_writing = true;
    auto datastore = TRY(places.datastore(arguments.text("LUN")));
    if (datastore->own() != nullptr) return datastore;
    return fail(Code::unsupported,
                "that LUN holds a VMware volume, and this command is for vmfs-cluster's own");
}

}  // namespace vmfs::tool
