// SPDX-License-Identifier: GPL-2.0-or-later
// vmfsctl stats: its parameters, and the choice of disks.
#include <unistd.h>

#include "actions.h"
#include "base/text.h"
#include "commands.h"
#include "flags.h"
#include "output.h"

namespace vmfs::tool {
namespace {

using Flags = std::initializer_list<const char*>;

const Flags control_flags{stats_flag::start, stats_flag::stop,       stats_flag::reset,
                          stats_flag::trace, stats_flag::trace_file, stats_flag::remove};
const Flags format_flags{stats_flag::csv, stats_flag::json, stats_flag::prometheus,
                         stats_flag::html};

bool has_any(const Arguments& arguments, Flags flags) {
    return std::ranges::any_of(flags, [&](const char* name) { return arguments.has(name); });
}

// "-s" for "-s,--start".
std::string_view spelling(std::string_view name) {
    return name.substr(0, name.find(','));
}

Result<> refuse_together(const Arguments& arguments, Flags ones, Flags others) {
    for (const std::string_view one : ones) {
        for (const std::string_view other : others) {
            if (one == other || !arguments.has(std::string(one)) ||
                !arguments.has(std::string(other)))
                continue;
            return fail(Code::invalid, "{} and {} cannot be used together", spelling(one),
                        spelling(other));
        }
    }
    return {};
}

Result<> check_flags(const Arguments& arguments) {
    if (!arguments.has(stats_flag::sources)) {
        return fail(Code::invalid,
                    "name a QMP socket, a trace or a CSV file; see 'vmfsctl stats --help'");
    }
    TRY(refuse_together(arguments, format_flags, format_flags));
    TRY(refuse_together(arguments, {stats_flag::stop},
                        {stats_flag::start, stats_flag::trace_file}));
    TRY(refuse_together(
        arguments, {stats_flag::remove, stats_flag::watch, stats_flag::convert, stats_flag::list},
        control_flags));
    TRY(refuse_together(arguments, {stats_flag::convert, stats_flag::list}, format_flags));
    TRY(refuse_together(arguments, {stats_flag::convert, stats_flag::list},
                        {stats_flag::print, stats_flag::watch, stats_flag::list}));
    TRY(refuse_together(arguments, {stats_flag::convert}, {stats_flag::world, stats_flag::handle}));
    if (arguments.has(stats_flag::count) && !arguments.has(stats_flag::watch))
        return fail(Code::invalid, "--count needs --watch");
    if (arguments.has(stats_flag::fio_target) && arguments.text(stats_flag::convert) != "fio") {
        return fail(Code::invalid, "--fio-target needs --export fio");
    }
    return {};
}

// The values of -w or -i, and which of them have matched something.
class Choice {
public:
    explicit Choice(const std::vector<std::string>& wanted) : wanted_(wanted), unmatched_(wanted) {}

    bool takes(const std::vector<std::string>& names) {
        const auto is_a_name = [&](const std::string& one) {
            return !one.empty() && std::ranges::count(names, one) > 0;
        };
        std::erase_if(unmatched_, is_a_name);
        return wanted_.empty() || std::ranges::any_of(wanted_, is_a_name);
    }

    [[nodiscard]] Result<> check(std::string_view what) const {
        if (unmatched_.empty()) return {};
        return fail(Code::not_found, "there is no {} '{}'; -l lists them", what,
                    printable(unmatched_[0]));
    }

private:
    const std::vector<std::string>& wanted_;
    std::vector<std::string> unmatched_;
};

Result<std::vector<Source>> open_sources(Runtime& runtime, const Arguments& arguments) {
    const std::chrono::seconds patience(TRY(arguments.number(stats_flag::timeout, 1, 3600, 10)));
    Choice worlds(arguments.all(stats_flag::world));
    Choice handles(arguments.all(stats_flag::handle));
    std::vector<Source> sources;
    for (const std::string& address : arguments.all(stats_flag::sources)) {
        if (std::ranges::count(sources, address, &Source::address) > 0) continue;
        Source& source = sources.emplace_back(TRY(Source::open(runtime, address, patience)));
        std::erase_if(source.disks, [&](const stats::Snapshot& disk) {
            std::vector<std::string> names = source.devices_of(disk);
            names.insert(names.end(), {disk.identity.node, std::to_string(disk.identity.handle)});
            return !worlds.takes({source.vm, std::to_string(disk.identity.pid)}) ||
                   !handles.takes(names);
        });
        std::erase_if(source.bare_disks, [&](const BareDisk& disk) {
            return !worlds.takes({source.vm, std::to_string(source.pid)}) ||
                   !handles.takes({disk.name});
        });
    }
    TRY(worlds.check("VM called"));
    TRY(handles.check("node, handle or device called"));
    return sources;
}

// Each round connects anew, so that the monitor is free in between.
Result<> watch_stats(Runtime& runtime, const Arguments& arguments) {
    const std::chrono::seconds period(TRY(arguments.number(stats_flag::watch, 1, 86400, 1)));
    const uint64_t rounds = TRY(arguments.number(stats_flag::count, 1, UINT32_MAX, UINT64_MAX));
    const bool redraws = isatty(STDOUT_FILENO) != 0 && !has_any(arguments, format_flags);
    for (uint64_t round = 0; round < rounds; round++) {
        if (round > 0) runtime.sleep(period);
        const std::vector<Source> sources = TRY(open_sources(runtime, arguments));
        if (redraws) print("\033[H\033[2J");
        TRY(print_stats(arguments, sources));
        if (std::fflush(stdout) != 0) return fail_errno(errno, "cannot write the output");
    }
    return {};
}

Result<> run_stats(Runtime& runtime, const Arguments& arguments) {
    TRY(check_flags(arguments));
    if (arguments.has(stats_flag::convert)) return export_trace(runtime, arguments);
    if (arguments.has(stats_flag::watch)) return watch_stats(runtime, arguments);

    std::vector<Source> sources = TRY(open_sources(runtime, arguments));
    if (arguments.has(stats_flag::list)) {
        list_stats(sources);
        return {};
    }
    // Printing comes first, so that "-p all -r" loses nothing.
    const bool controls = has_any(arguments, control_flags);
    const bool prints =
        !controls || arguments.has(stats_flag::print) || has_any(arguments, format_flags);
    if (prints) TRY(print_stats(arguments, sources));
    return controls ? control_stats(runtime, arguments, sources, prints) : Result<>();
}

std::vector<Parameter> stats_parameters() {
    using enum Parameter::Kind;
    return {
        {operands, stats_flag::sources,
         "A QMP socket (a path or tcp:HOST:PORT), a trace, or a vscsiStats CSV"},
        {flag, stats_flag::list, "List the VMs and their disks"},
        {flag, stats_flag::start, "Start collecting; a guest disk without a filter gets one"},
        {flag, stats_flag::stop, "Stop collecting and tracing; with -t, only tracing"},
        {flag, stats_flag::reset, "Reset the statistics"},
        {flag, stats_flag::trace, "Start a trace of each disk, in this directory"},
        {option, stats_flag::trace_file, "Start a trace of one disk, in this new file"},
        {flag, stats_flag::remove, "Take the filters out"},
        {option, stats_flag::world, "Only the VM with this name or process ID"},
        {option, stats_flag::handle, "Only the disk with this handle, node name or device ID"},
        {option,
         stats_flag::print,
         "Print these histograms (default: all)",
         {stats::group_names.begin(), stats::group_names.end()}},
        {flag, stats_flag::csv, "Print CSV, as vscsiStats does"},
        {flag, stats_flag::json, "Print JSON"},
        {flag, stats_flag::prometheus, "Print Prometheus' text format"},
        {option, stats_flag::html, "Write a report to this file, or print it for '-'"},
        {option, stats_flag::watch, "Print again after this many seconds, until interrupted"},
        {option, stats_flag::count, "End --watch after this many rounds"},
        {option,
         stats_flag::convert,
         "Print a trace's commands, as CSV or as a log for fio",
         {"csv", "fio"}},
        {option, stats_flag::fio_target,
         "The file that fio will replay onto (default: replay.img)"},
        {option, stats_flag::timeout, "Seconds to wait for each answer of QEMU's (default: 10)"},
    };
}

const bool stats_added = add_command({
    .name = "stats",
    .summary = "Show what guests' disks are doing: histograms, traces and reports",
    .example = "vmfsctl stats -s vm1.qmp; sleep 60; vmfsctl stats --html vm1.html vm1.qmp",
    .parameters = stats_parameters(),
    .run = run_stats,
});

}  // namespace
}  // namespace vmfs::tool
