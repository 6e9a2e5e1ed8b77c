// SPDX-License-Identifier: GPL-2.0-or-later
#include <filesystem>

#include "actions.h"
#include "base/text.h"
#include "flags.h"
#include "output.h"
#include "stats/bars.h"
#include "stats/html_report.h"
#include "stats/prometheus.h"
#include "stats/trace_reader.h"
#include "stats/vscsi_csv.h"

namespace vmfs::tool {
namespace {

Result<> save_report(const std::string& path, const std::string& page,
                     const std::vector<Source>& sources) {
    if (path == "-") {
        print(page);
        return {};
    }
    for (const Source& source : sources) {
        std::error_code ignored;
        if (std::filesystem::equivalent(path, source.address, ignored)) {
            return fail(Code::invalid, "{} is a source; give --html another file", printable(path));
        }
    }
    FILE* file = std::fopen(path.c_str(), "we");
    const bool written =
        file != nullptr && std::fwrite(page.data(), 1, page.size(), file) == page.size();
    if (file != nullptr && std::fclose(file) == 0 && written) return {};
    return fail_errno(errno, fmt::format("cannot write {}", printable(path)));
}

std::string state_of(const Source& source, const stats::Snapshot& disk) {
    if (!source.monitor) return "saved";
    if (disk.trace && disk.trace->state == stats::TraceState::running) return "tracing";
    return disk.enabled ? "collecting" : "stopped";
}

std::string or_dash(const std::string& text) {
    return text.empty() ? "-" : text;
}

}  // namespace

void list_stats(const std::vector<Source>& sources) {
    std::vector<std::vector<std::string>> rows{
        {"SOURCE", "WORLD", "VM", "HANDLE", "NODE", "DEVICE", "STATE"}};
    for (const Source& source : sources) {
        for (const stats::Snapshot& disk : source.disks) {
            std::string devices;
            for (const std::string& device : source.devices_of(disk)) {
                devices += (devices.empty() ? "" : ",") + device;
            }
            rows.push_back({source.address, std::to_string(disk.identity.pid), or_dash(source.vm),
                            std::to_string(disk.identity.handle), or_dash(disk.identity.node),
                            or_dash(devices), state_of(source, disk)});
        }
        for (const BareDisk& disk : source.bare_disks) {
            rows.push_back({source.address, source.pid == 0 ? "-" : std::to_string(source.pid),
                            or_dash(source.vm), "-", "-", disk.name, "no filter"});
        }
    }
    print_table(rows);
}

Result<> print_stats(const Arguments& arguments, const std::vector<Source>& sources) {
    const std::string group =
        arguments.has(stats_flag::print) ? arguments.text(stats_flag::print) : "all";
    std::vector<stats::Snapshot> disks;
    for (const Source& source : sources)
        disks.insert(disks.end(), source.disks.begin(), source.disks.end());
    const bool for_a_program =
        arguments.has(stats_flag::json) || arguments.has(stats_flag::prometheus);
    if (disks.empty() && !for_a_program)
        return fail(Code::not_found, "there is no scsi-stats node; -s puts one in");

    const bool as_bars =
        !for_a_program && !arguments.has(stats_flag::csv) && !arguments.has(stats_flag::html);
    for (stats::Snapshot& disk : disks) {
        if (as_bars) print((&disk == disks.data() ? "" : "\n") + draw_bars(disk, group));
        std::erase_if(disk.histograms,
                      [&](const stats::Histogram& one) { return !is_in_group(one.metric, group); });
        if (arguments.has(stats_flag::csv)) print(write_vscsi_csv(disk));
    }
    if (arguments.has(stats_flag::json)) print_snapshots_as_json(disks);
    if (arguments.has(stats_flag::prometheus)) print(TRY(stats::write_prometheus(disks)));
    if (!arguments.has(stats_flag::html)) return {};
    return save_report(arguments.text(stats_flag::html), stats::write_html_report(disks), sources);
}

Result<> export_trace(Runtime& runtime, const Arguments& arguments) {
    if (arguments.all(stats_flag::sources).size() != 1)
        return fail(Code::invalid, "--export takes one trace file");
    const std::string path = arguments.text(stats_flag::sources);
    const std::string target = arguments.has(stats_flag::fio_target)
                                   ? arguments.text(stats_flag::fio_target)
                                   : "replay.img";
    const auto file = TRY(LocalFile::open(runtime, path, LocalFile::Mode::read));
    const stats::TraceSummary summary =
        TRY(about(printable(path), arguments.text(stats_flag::convert) == "csv"
                                       ? stats::export_csv(*file, print)
                                       : stats::export_fio(*file, target, print)));
    if (summary.cut_off) {
        fmt::print(stderr, "vmfsctl: the trace is cut off or still running; it has {} commands\n",
                   summary.recorded);
    }
    if (summary.dropped > 0)
        fmt::print(stderr, "vmfsctl: the trace lacks {} commands that were dropped\n",
                   summary.dropped);
    return {};
}

}  // namespace vmfs::tool
