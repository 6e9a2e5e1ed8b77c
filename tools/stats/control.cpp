// SPDX-License-Identifier: GPL-2.0-or-later
#include <ctime>
#include <filesystem>

#include "actions.h"
#include "base/text.h"
#include "flags.h"
#include "output.h"

namespace vmfs::tool {
namespace {

// QEMU opens the file, and its working directory is not ours.
Result<std::string> trace_path(Runtime& runtime, const Arguments& arguments,
                               const stats::Identity& disk) {
    const time_t now = runtime.wall_clock() / 1'000'000'000;
    tm parts{};
    std::array<char, 32> stamp{};
    strftime(stamp.data(), stamp.size(), "%Y%m%d-%H%M%S", gmtime_r(&now, &parts));
    const std::string name = arguments.has(stats_flag::trace_file)
                                 ? arguments.text(stats_flag::trace_file)
                                 : fmt::format("{}-{}-{}.trace", disk.node, disk.pid, stamp.data());
    std::error_code error;
    const std::filesystem::path path = std::filesystem::absolute(name, error);
    if (error) return fail_errno(error.value(), "cannot place the trace file");
    return path.string();
}

// Returns what was done.
Result<std::string> control_disk(Runtime& runtime, const Arguments& arguments, Source& source,
                                 const stats::Identity& disk) {
    const bool reset = arguments.has(stats_flag::reset);
    const bool trace = arguments.has(stats_flag::trace) || arguments.has(stats_flag::trace_file);
    std::string done = reset ? "reset, " : "";
    if (trace && !arguments.has(stats_flag::stop)) {
        const std::string path = TRY(trace_path(runtime, arguments, disk));
        TRY(source.start_trace(disk.node, path, reset));
        return done + "tracing to " + printable(path);
    }
    if (arguments.has(stats_flag::remove)) {
        TRY(source.remove(disk.node));
        return "taken out";
    }
    if (arguments.has(stats_flag::stop))
        TRY(source.control(trace ? "trace-stop" : "stop", disk.node));
    if (reset) TRY(source.control("reset", disk.node));
    if (arguments.has(stats_flag::stop)) return done + (trace ? "trace stopped" : "stopped");
    if (!arguments.has(stats_flag::start)) return "reset";
    TRY(source.control("start", disk.node));
    return done + "collecting";
}

}  // namespace

Result<> control_stats(Runtime& runtime, const Arguments& arguments, std::vector<Source>& sources,
                       bool quietly) {
    const bool starts = !arguments.has(stats_flag::stop) &&
                        (arguments.has(stats_flag::start) || arguments.has(stats_flag::trace) ||
                         arguments.has(stats_flag::trace_file));
    size_t disks = 0;
    for (Source& source : sources) {
        if (!source.monitor) {
            return fail(Code::invalid, "{} is a file; only a QMP socket can be controlled",
                        printable(source.address));
        }
        if (!arguments.has(stats_flag::handle)) {
            std::erase_if(source.bare_disks, [](const BareDisk& disk) { return !disk.ordinary; });
        }
        if (!starts) source.bare_disks.clear();
        disks += source.disks.size() + source.bare_disks.size();
    }
    if (disks == 0)
        return fail(Code::not_found, "there is no {}",
                    starts ? "disk to watch" : "scsi-stats node; -s puts one in");
    if (disks > 1 && arguments.has(stats_flag::trace_file)) {
        return fail(Code::invalid,
                    "--trace-file names one file, and there are {} disks; choose one with -i",
                    disks);
    }

    for (Source& source : sources) {
        for (const BareDisk& bare : source.bare_disks) {
            source.disks.push_back(TRY(about(printable(bare.name), source.insert(bare))));
            if (!quietly)
                print(fmt::format("{}: put in below {}\n", source.disks.back().label(),
                                  printable(bare.name)));
        }
        for (const stats::Snapshot& disk : source.disks) {
            const std::string done =
                TRY(about(disk.label(), control_disk(runtime, arguments, source, disk.identity)));
            if (!quietly) print(fmt::format("{}: {}\n", disk.label(), done));
        }
    }
    return {};
}

}  // namespace vmfs::tool
