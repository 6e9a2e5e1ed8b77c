// SPDX-License-Identifier: GPL-2.0-or-later
// members, locks and recover.
#include <nlohmann/json.hpp>

#include "output.h"
#include "volume/reports.h"

namespace vmfs::tool {
namespace {

nlohmann::ordered_json member_json(const MemberReport& report) {
    const Claim& claim = report.last.claim;
    return {{"slot", report.last.slot},
            {"generation", claim.generation},
            {"name", claim.member.name},
            {"host", claim.member.host},
            {"pid", claim.member.pid},
            {"state", name_of(report.liveness)},
            {"slot-state", name_of(claim.state)},
            {"joined-ns", claim.joined},
            {"last-heartbeat-ns", report.last.stamp_written}};
}

void print_members(const std::vector<MemberReport>& members, const Arguments& arguments,
                   std::string_view none) {
    auto list = nlohmann::ordered_json::array();
    std::vector<std::vector<std::string>> rows{
        {"SLOT", "NAME", "HOST", "PID", "STATE", "LAST HEARTBEAT (BY ITS CLOCK)"}};
    for (const MemberReport& report : members) {
        const MemberName& member = report.last.claim.member;
        list.push_back(member_json(report));
        rows.push_back({std::to_string(report.last.slot), member.name, member.host,
                        std::to_string(member.pid), std::string(name_of(report.liveness)),
                        human_time(report.last.stamp_written)});
    }
    if (arguments.has("--json")) return print_json(list);
    if (members.empty()) return print(none);
    print_table(rows);
}

Result<> run_members(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto datastore = TRY(own_datastore(places, arguments));
    print_members(TRY(datastore->own()->members(!arguments.has("--quick"))), arguments,
                  "no members\n");
    return {};
}

Result<> run_recover(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto datastore = TRY(own_datastore(places, arguments));
    std::vector<MemberReport> recovered;
    for (const Sighting& dead : TRY(datastore->own()->recover()))
        recovered.push_back({dead, Liveness::dead});
    print_members(recovered, arguments, "no member is dead\n");
    return {};
}

Result<> run_locks(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto datastore = TRY(own_datastore(places, arguments));
    auto list = nlohmann::ordered_json::array();
    std::vector<std::vector<std::string>> rows{{"PATH", "MODE", "HOLDER", "STATE"}};
    for (const LockReport& report : TRY(datastore->own()->locks(!arguments.has("--quick")))) {
        const std::string mode(report.lock.mode == LockMode::free ? "hand-over"
                                                                  : name_of(report.lock.mode));
        auto holders = nlohmann::ordered_json::array();
        for (const MemberReport& holder : report.holders) {
            holders.push_back(member_json(holder));
            rows.push_back({report.path.empty() ? "(being made or deleted)" : report.path, mode,
                            holder.last.claim.member.text(),
                            std::string(name_of(holder.liveness))});
        }
        list.push_back({{"path", report.path}, {"mode", mode}, {"holders", holders}});
    }
    if (arguments.has("--json")) {
        print_json(list);
    } else if (list.empty()) {
        print("no locks\n");
    } else {
        print_table(rows);
    }
    return {};
}

Parameter quick_flag() {
    return {
        Parameter::Kind::flag, "--quick",
        "Call a member silent after one missed heartbeat, rather than wait to see if it is dead"};
}

const bool members_added =
    add_command({"members", "Show who is using a volume, and whether they are alive",
                 "vmfsctl members iscsi://san1/iqn.2001-05.com.example:vms/0",
                 with_lun_options({lun_operand(), quick_flag(), json_flag()}), run_members});

const bool locks_added =
    add_command({"locks", "Show who holds which file",
                 "vmfsctl locks iscsi://san1/iqn.2001-05.com.example:vms/0",
                 with_lun_options({lun_operand(), quick_flag(), json_flag()}), run_locks});

const bool recover_added =
    add_command({"recover", "Take over from every dead member, and return what it held",
                 "vmfsctl recover iscsi://san1/iqn.2001-05.com.example:vms/0",
                 with_lun_options({lun_operand(), json_flag()}), run_recover});

}  // namespace
}  // namespace vmfs::tool
