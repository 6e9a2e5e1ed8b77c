// SPDX-License-Identifier: GPL-2.0-or-later
// vmfsctl flash status. It takes no lock, and writes nothing.
#include <filesystem>
#include <nlohmann/json.hpp>

#include "actions.h"
#include "base/text.h"
#include "flash/host/local_folder.h"
#include "flash/log_files.h"
#include "flash/log_scan.h"
#include "host_disks.h"
#include "output.h"

namespace vmfs::tool::flashes {
namespace {

using Report = nlohmann::ordered_json;

Result<> examine_log(flash::Folder& folder, const flash::Folder::Entry& entry, Report& row) {
    const auto file = TRY(folder.open(entry.name, flash::Folder::Access::peek));
    const flash::LogHead head = TRY(flash::read_head(*file));
    row["role"] = head.label.replica ? "replica" : "owner";
    row["owner"] = head.label.host;
    row["state"] = head.is_open() ? "write-back" : "clean";
    if (head.label.generation.number != 0) row["disk"] = head.label.recipe.name();
    row["generation"] = head.label.generation.number;
    row["checkpoint"] = head.mark.destaged;
    // A log that is being written changes under a scan.
    if (!head.is_open() || entry.in_use) return {};
    const flash::LogTail tail = TRY(flash::scan_log(*file, head, 0));
    row["dirty-writes"] = tail.changes.size();
    row["dirty-bytes"] = tail.bytes;
    return {};
}

Result<Report> report_folder(flash::Folder& folder) {
    Report logs = Report::array();
    for (const flash::Folder::Entry& entry : TRY(folder.list())) {
        if (!flash::copy_named(entry.name)) continue;
        Report row{{"name", entry.name}, {"size", entry.size}, {"in-use", entry.in_use}};
        if (const auto examined = examine_log(folder, entry, row); !examined) {
            row["state"] = "unreadable";
            row["problem"] = examined.error().message;
        }
        logs.push_back(std::move(row));
    }
    return Report{{"dir", folder.path()}, {"logs", logs}};
}

void print_folder(const Report& report) {
    std::vector<std::vector<std::string>> rows{
        {"LOG", "SIZE", "ROLE", "OWNER", "STATE", "IN USE", "DIRTY", "DISK"}};
    for (const Report& log : report["logs"]) {
        rows.push_back({log["name"], human_size(log["size"]), log.value("role", "-"),
                        log.value("owner", "-"), log["state"], log["in-use"] ? "yes" : "no",
                        log.contains("dirty-bytes") ? human_size(log["dirty-bytes"]) : "-",
                        log.value("problem", log.value("disk", "-"))});
    }
    print_table(rows);
}

Report report_vault(const std::optional<flash::Vault>& vault) {
    if (!vault) return {{"stale", false}};
    const auto describe = [](const flash::Copy& copy) {
        Report fields{{"host", copy.host}, {"dir", copy.folder}};
        if (copy.id != 0) fields["log"] = flash::log_name(copy.id);
        if (!copy.address.empty()) fields["address"] = copy.address;
        return fields;
    };
    Report report{{"stale", vault->dirty()},
                  {"policy", name_of(vault->policy)},
                  {"generation", vault->generation.number},
                  {"checkpoint", vault->checkpoint},
                  {"dirty-bytes", vault->dirty_bytes},
                  {"owner", describe(vault->owner)},
                  {"peers", Report::array()},
                  {"formats", Report::array()},
                  {"peers-can-replay", vault->recipe.complete}};
    for (const flash::Copy& peer : vault->peers) report["peers"].push_back(describe(peer));
    for (const flash::Layer& layer : vault->recipe.layers)
        report["formats"].push_back(layer.format);
    return report;
}

void print_vault(const std::optional<flash::Vault>& vault) {
    if (!vault) return print("It has never been cached.\n");
    std::vector<std::vector<std::string>> rows{
        {"policy", std::string(name_of(vault->policy))},
        {"stale",
         vault->dirty() ? "yes; " + human_size(vault->dirty_bytes) + " at the checkpoint" : "no"},
        {"generation", std::to_string(vault->generation.number)},
        {"checkpoint", std::to_string(vault->checkpoint)},
        {"owner", vault->owner.id != 0 ? vault->owner.text() : vault->owner.host}};
    for (const flash::Copy& peer : vault->peers)
        rows.push_back({"peer", fmt::format("{} ({})", peer.text(), peer.address)});
    for (const flash::Layer& layer : vault->recipe.layers)
        rows.push_back({"image", fmt::format("{} ({})", layer.path, layer.format)});
    print_table(rows);
}

}  // namespace

Result<> run_flash_status(Runtime& runtime, const Arguments& arguments) {
    const std::string place = arguments.text("PLACE");
    std::error_code ignored;
    if (std::filesystem::is_directory(place, ignored)) {
        flash::LocalFolder folder(runtime, place, flash::transfer_blocking);
        const Report report = TRY(report_folder(folder));
        arguments.has("--json") ? print_json(report) : print_folder(report);
        return {};
    }
    HostDisks disks(runtime, arguments, {}, "", HostDisks::Trust::recorded_too);
    const auto vault = TRY(disks.read_vault_at(place));
    arguments.has("--json") ? print_json(report_vault(vault)) : print_vault(vault);
    return {};
}

}  // namespace vmfs::tool::flashes
