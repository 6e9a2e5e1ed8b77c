// SPDX-License-Identifier: GPL-2.0-or-later
// qualify.
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "output.h"
#include "qualify/qualify.h"
#include "volume/reports.h"

namespace vmfs::tool {
namespace {

Facts array_facts(const qualify::Report& report) {
    const LunInfo& lun = report.lun;
    return {{"vmfsctl", std::string(version())},
            {"vendor", lun.vendor},
            {"product", lun.product},
            {"revision", lun.revision},
            {"portals", uint64_t{report.portals}},
            {"alua", lun.port_group.has_value()},
            {"lun-bytes", lun.size},
            {"sector-size", uint64_t{lun.sector_size}},
            {"fua", lun.has_fua},
            {"thin", lun.max_unmap > 0}};
}

void print_qualification(const qualify::Report& report, const Arguments& arguments) {
    if (arguments.has("--json")) {
        nlohmann::ordered_json all{{"qualified", report.is_qualified()},
                                   {"verdict", report.verdict()},
                                   {"locking", report.locking.empty() ? "none" : report.locking},
                                   {"array-fencing", report.can_fence},
                                   {"array", to_json(array_facts(report))}};
        for (const qualify::CheckResult& check : report.checks) {
            all["checks"].push_back({{"name", check.name},
                                     {"result", name_of(check.finding)},
                                     {"required", check.is_decisive},
                                     {"detail", check.detail}});
        }
        return print_json(all);
    }
    print_facts(array_facts(report), arguments);
    std::vector<std::vector<std::string>> rows{{"CHECK", "RESULT", "DETAIL"}};
    for (const qualify::CheckResult& check : report.checks) {
        const bool is_harmless = check.finding == qualify::Finding::failed && !check.is_decisive;
        rows.push_back({std::string(check.name), std::string(name_of(check.finding)),
                        check.detail + (is_harmless ? "; a volume can do without it" : "")});
    }
    print("\n");
    print_table(rows);
    print(fmt::format("\n{}\n", report.verdict()));
}

Result<> run_qualify(Runtime& runtime, const Arguments& arguments) {
    const Places places(runtime, arguments);
    qualify::Options options{.lun = {.io_timeout = TRY(places.io_timeout(10s))}};
    // Each takes a descriptor, and a process may have 1,024 as a rule.
    options.sessions = TRY(arguments.number("--sessions", 1, 1000, options.sessions));
    if (isatty(STDERR_FILENO) != 0)
        options.on_start = [](std::string_view check) {
            print_notice(fmt::format("checking {}", check));
        };
    const auto report =
        TRY(qualify::run(runtime, TRY(places.address(arguments.text("LUN"))), options));
    print_qualification(report, arguments);
    if (report.is_qualified()) return {};
    return fail(Code::unsupported, "the array is not qualified");
}

const bool qualify_added = add_command(
    {"qualify", "Test an array on a blank LUN; exit 0 only if it is fit for a volume",
     "vmfsctl qualify iscsi://san-a/iqn.2001-05.com.example:scratch/0 --portal san-b",
     with_lun_options(
         {lun_operand(),
          {Parameter::Kind::option, "--sessions",
           "How many sessions it must take from this host; a VM needs two (default: 100)"},
          json_flag()}),
     run_qualify});

}  // namespace
}  // namespace vmfs::tool
