// SPDX-License-Identifier: GPL-2.0-or-later
#include "source.h"

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "output.h"
#include "stats/findings.h"
#include "stats/json.h"
#include "stats/trace_reader.h"
#include "stats/vscsi_csv.h"

namespace vmfs::tool {
namespace {

using Json = QmpClient::Json;

constexpr uint64_t largest_csv = 64 * MiB;

std::string text_member(const Json& object, const char* name) {
    return object.contains(name) && object[name].is_string() ? object[name].get<std::string>() : "";
}

// The storage daemon has no guest, and lacks the commands that ask about one.
Result<Json> ask_if_known(QmpClient& monitor, std::string_view command) {
    auto reply = monitor.execute(command, Json::object());
    return failed_with(reply, Code::unsupported) ? Json() : reply;
}

// Its ID ("disk0" for "/machine/peripheral/disk0/virtio-backend"), or else its drive's name.
std::string name_of_device(std::string_view device, const std::string& drive) {
    constexpr std::string_view before = "/machine/peripheral/";
    constexpr std::string_view after = "/virtio-backend";
    if (device.ends_with(after)) device.remove_suffix(after.size());
    if (device.starts_with(before)) device.remove_prefix(before.size());
    return device.starts_with('/') && !drive.empty() ? drive : std::string(device);
}

Result<> read_devices(Source& source) {
    for (const Json& block : TRY(ask_if_known(*source.monitor, "query-block"))) {
        const std::string device = text_member(block, "qdev");
        if (device.empty() || !block.contains("inserted")) continue;
        const std::string name = name_of_device(device, text_member(block, "device"));
        source.device_names[device] = name;
        const auto watches_it = [&](const stats::Snapshot& disk) {
            return std::ranges::count(disk.devices, device) > 0;
        };
        if (std::ranges::any_of(source.disks, watches_it)) continue;
        const bool removable = block.contains("removable") && block["removable"] == true;
        source.bare_disks.push_back(
            {device, name, !removable && !device.starts_with("/machine/system.flash")});
    }
    return {};
}

Result<> read_monitor(Source& source) {
    source.vm = text_member(TRY(ask_if_known(*source.monitor, "query-name")), "name");
    const Json entries = TRY(ask_if_known(*source.monitor, "query-scsi-stats"));
    if (!entries.is_array()) {
        return fail(Code::unsupported, "this QEMU was built without scsi-stats");
    }
    for (const Json& entry : entries) {
        source.disks.push_back(TRY(stats::from_json(entry)));
        source.pid = source.disks.back().identity.pid;
    }
    return read_devices(source);
}

Result<> read_file(Runtime& runtime, Source& source) {
    const auto file = TRY(LocalFile::open(runtime, source.address, LocalFile::Mode::read));
    const auto parse = [&]() -> Result<> {
        const uint64_t size = TRY(file->size());
        if (size == 0) return fail(Code::unformatted, "the file is empty");
        const Buffer magic(stats::trace_magic.size());
        TRY(file->read(0, magic));
        if (text_of(magic.bytes()) == stats::trace_magic) {
            source.disks.push_back(TRY(stats::replay_trace(*file)));
            source.disks.back().trace->file = source.address;
            return {};
        }
        if (size > largest_csv) {
            return fail(Code::too_large, "it is not a trace, and a CSV may have {} at most",
                        human_size(largest_csv));
        }
        const Buffer text(size);
        TRY(file->read(0, text));
        source.disks = TRY(stats::read_vscsi_csv(text.bytes()));
        return {};
    };
    return about(printable(source.address), parse());
}

// QEMU takes up to 31 letters, digits, dashes, dots and underscores.
std::string node_name_for(const BareDisk& disk, unsigned attempt) {
    std::string name = "stats-" + disk.name.substr(disk.name.rfind('/') + 1, 22);
    std::erase_if(name, [](unsigned char byte) {
        return std::isalnum(byte) == 0 && byte != '-' && byte != '.' && byte != '_';
    });
    return attempt == 1 ? name : fmt::format("{}-{}", name, attempt);
}

}  // namespace

Result<Source> Source::open(Runtime& runtime, const std::string& address, Duration patience) {
    Source source{.address = address};
    if (QmpClient::is_address(address)) {
        source.monitor =
            TRY(about(printable(address), QmpClient::connect(runtime, address, patience)));
        TRY(about(printable(address), read_monitor(source)));
    } else {
        TRY(read_file(runtime, source));
    }
    for (stats::Snapshot& disk : source.disks) {
        disk.vm = source.vm;
        disk.source = address;
    }
    return source;
}

Result<> Source::control(std::string_view action, const std::string& node) {
    TRY(monitor->execute("scsi-stats-control", {{"action", action}, {"node-name", node}}));
    return {};
}

Result<> Source::start_trace(const std::string& node, const std::string& file, bool with_reset) {
    if (!is_utf8(file))
        return fail(Code::invalid, "QMP cannot carry the path {}, which is not UTF-8",
                    printable(file));
    TRY(monitor->execute(
        "scsi-stats-control",
        {{"action", "trace-start"}, {"node-name", node}, {"file", file}, {"reset", with_reset}}));
    return {};
}

Result<stats::Snapshot> Source::insert(const BareDisk& disk) {
    const Json nodes = TRY(monitor->execute("query-named-block-nodes", {{"flat", true}}));
    std::string name;
    const auto has_name = [&](const Json& node) { return text_member(node, "node-name") == name; };
    for (unsigned attempt = 1; name.empty() || std::any_of(nodes.begin(), nodes.end(), has_name);
         attempt++) {
        name = node_name_for(disk, attempt);
    }
    TRY(monitor->execute("scsi-stats-insert",
                         {{"device", disk.device}, {"node-name", name}, {"enabled", false}}));
    const Json entries = TRY(monitor->execute("query-scsi-stats", {{"node-name", name}}));
    stats::Snapshot inserted = TRY(stats::from_json(entries.empty() ? entries : entries.front()));
    inserted.vm = vm;
    return inserted;
}

Result<> Source::remove(const std::string& node) {
    TRY(monitor->execute("scsi-stats-remove", {{"node-name", node}}));
    return {};
}

std::vector<std::string> Source::devices_of(const stats::Snapshot& disk) const {
    std::vector<std::string> names;
    for (const auto& [device, name] : device_names) {
        if (std::ranges::count(disk.devices, device) > 0) names.push_back(name);
    }
    return names;
}

void print_snapshots_as_json(std::span<const stats::Snapshot> snapshots) {
    Json list = Json::array();
    for (const stats::Snapshot& snapshot : snapshots) {
        Json entry{{"source", snapshot.source},
                   {"vm", snapshot.vm},
                   {"findings", stats::findings(snapshot)}};
        entry.update(stats::to_json(snapshot));
        list.push_back(std::move(entry));
    }
    print_json(list);
}

}  // namespace vmfs::tool
