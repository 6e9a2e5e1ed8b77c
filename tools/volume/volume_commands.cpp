// SPDX-License-Identifier: GPL-2.0-or-later
// format, info and check.
#include <nlohmann/json.hpp>

#include "base/machine.h"
#include "output.h"
#include "volume/format.h"
#include "volume/reports.h"

namespace vmfs::tool {
namespace {

Result<> run_format(Runtime& runtime, const Arguments& arguments) {
    FormatOptions options{.label = arguments.text("--label"), .force = arguments.has("--force")};
    if (arguments.text("--locking") == "ats") options.locking = Locking::compare_and_write;
    if (arguments.text("--locking") == "reserve") options.locking = Locking::reserve;
    if (arguments.text("--fencing") == "array") options.fencing = Fencing::array;
    options.heartbeat_ms =
        TRY(arguments.number("--heartbeat-ms", Timing::shortest_period_ms,
                             Timing::longest_period_ms, Timing::default_period_ms));
    options.owner = own_ownership(0777);
    options.notify = print_notice;

    const Places places(runtime, arguments);
    // A reservation on a LUN that is not ours yet may be somebody's way of saying so.
    const LunSettings settings{.io_timeout = TRY(places.io_timeout(options.force ? 30s : 5s)),
                               .may_break_reservations = options.force};
    const LunAddress address = TRY(places.address(arguments.text("LUN")));
    const auto lun = TRY(open_lun(runtime, address, settings, true));
    const auto layout = [&] {
        ProgressLine line(runtime, "formatting");
        options.progress = [&](uint64_t done, uint64_t total) { line.update(done, total); };
        return format_volume(*lun, options);
    }();
    print_facts(layout_facts(TRY(Result<Layout>(layout))), arguments);
    return {};
}

Result<> run_info(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto datastore = TRY(places.datastore(arguments.text("LUN")));
    Facts facts = TRY(datastore->info());
    if (!arguments.has("--brief"))
        std::ranges::copy(TRY(datastore->usage({})), std::back_inserter(facts));
    print_facts(facts, arguments);
    return {};
}

nlohmann::ordered_json findings_json(const std::vector<Finding>& findings) {
    auto list = nlohmann::ordered_json::array();
    for (const Finding& finding : findings) {
        list.push_back({{"problem", finding.problem}});
        if (!finding.remedy.empty()) list.back()["remedy"] = finding.remedy;
    }
    return list;
}

void print_check(const CheckReport& report, const Arguments& arguments) {
    if (arguments.has("--json")) {
        return print_json({{"sound", report.problems.empty()},
                           {"files", report.files},
                           {"directories", report.directories},
                           {"members", report.members},
                           {"problems", findings_json(report.problems)},
                           {"repaired", findings_json(report.repaired)}});
    }
    for (const Finding& finding : report.problems) {
        print(finding.problem + (finding.remedy.empty()
                                     ? "\n"
                                     : fmt::format("; --repair would {}\n", finding.remedy)));
    }
    print(fmt::format("files: {}, directories: {}, members: {}; {}\n", report.files,
                      report.directories, report.members,
                      report.problems.empty() ? "the volume is sound" : "the volume is damaged"));
}

Result<> run_check(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto datastore = TRY(own_datastore(places, arguments, true));
    const auto announce = [quiet = arguments.has("--json")](const Finding& finding) {
        if (!quiet) print(fmt::format("{}; will {}\n", finding.problem, finding.remedy));
        std::fflush(stdout);
    };
    Volume& volume = *datastore->own();
    const CheckReport report =
        TRY(arguments.has("--repair") ? volume.repair(announce) : volume.check());
    print_check(report, arguments);
    if (report.problems.empty()) return {};
    return fail(Code::corrupt, "{} problem(s) found; the first: {}", report.problems.size(),
                report.problems.front().problem);
}

const bool format_added = add_command(
    {"format", "Make a volume on a LUN",
     "vmfsctl format iscsi://san1/iqn.2001-05.com.example:vms/0 --label vms",
     with_lun_options(
         {lun_operand(),
          {Parameter::Kind::option, "--label", "A name for people, of at most 64 bytes"},
          {Parameter::Kind::option,
           "--locking",
           "COMPARE AND WRITE (ats) or reservations; auto tries both",
           {"auto", "ats", "reserve"}},
          {Parameter::Kind::option,
           "--fencing",
           "With array, a takeover first evicts the dead member by persistent reservation",
           {"lease", "array"}},
          {Parameter::Kind::option, "--heartbeat-ms",
           "The heartbeat period, from which all other times follow (default: 3000)"},
          {Parameter::Kind::flag, "--force",
           "Overwrite what the LUN holds, unless a member is alive"},
          json_flag()}),
     run_format});

const bool info_added =
    add_command({"info", "Show a volume's settings and free space",
                 "vmfsctl info iscsi://san1/iqn.2001-05.com.example:vms/0 --json",
                 with_lun_options({lun_operand(), brief_flag(), json_flag()}), run_info});

const bool check_added =
    add_command({"check", "Check a volume's metadata; exit 0 only if it is sound",
                 "vmfsctl check iscsi://san1/iqn.2001-05.com.example:vms/0",
                 with_lun_options({lun_operand(),
                                   {Parameter::Kind::flag, "--repair",
                                    "Mend what check says it would; needs the volume to itself"},
                                   json_flag()}),
                 run_check});

}  // namespace
}  // namespace vmfs::tool
