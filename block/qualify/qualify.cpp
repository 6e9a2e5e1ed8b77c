// SPDX-License-Identifier: GPL-2.0-or-later
#include "qualify/qualify.h"

#include "qualify/checks.h"

namespace vmfs::qualify {
namespace {

bool rules_out(const CheckResult& check) {
    return check.is_decisive && check.finding == Finding::failed;
}

// Through one portal, so that one which leads elsewhere is a finding, and is never written.
Result<std::unique_ptr<Lun>> open_first_portal(Runtime& runtime, LunAddress address,
                                               LunSettings settings) {
    if (!address.file.empty())
        return fail(Code::invalid, "{} is a file, and no array's LUN", address.file);
    address.portals.resize(1);
    settings.may_break_reservations = false;
    return open_lun(runtime, address, settings, true);
}

void run_checks(Scratch& scratch, const Options& options, Report& report) {
    const auto check = [&](std::string_view name,
                           const std::function<Result<std::string>(Scratch&)>& body,
                           bool is_decisive = true) {
        if (options.on_start) options.on_start(name);
        const auto seen = body(scratch);
        const Finding finding = seen                                     ? Finding::passed
                                : seen.error().code == Code::unsupported ? Finding::absent
                                                                         : Finding::failed;
        report.checks.push_back({name, finding, seen ? *seen : seen.error().message, is_decisive});
        return seen.has_value();
    };
    check("identity", check_identity);
    if (scratch.serving.empty()) return;
    // Every later check would only wait for the same path.
    if (!check("long-packets", check_long_packets)) return;
    check("reinstatement", check_reinstatement);
    check("reset", check_reset, scratch.portals() > 1);
    const bool swaps = check("compare-and-write", check_compare_and_write);
    const bool reserves =
        check("reservations", check_reservations, report.checks.back().finding == Finding::absent);
    report.locking = swaps ? "ats" : reserves ? "reserve" : "";
    check("write-same", check_write_same);
    check("unmap", check_unmap);
    check("extended-copy", check_extended_copy);
    check("sessions", [&](Scratch& own) { return check_sessions(own, options.sessions); });
    // Last, since it may change the initiator's name.
    report.can_fence =
        check("persistent-reservations", check_persistent_reservations, false) && swaps;
}

}  // namespace

std::string_view name_of(Finding finding) {
    constexpr std::array names{"passed", "failed", "absent"};
    return names.at(static_cast<size_t>(finding));
}

bool Report::is_qualified() const {
    return !locking.empty() && std::ranges::none_of(checks, rules_out);
}

std::string Report::verdict() const {
    if (is_qualified()) {
        return fmt::format(
            "The array is qualified. A volume will lock by {}, and {} use --fencing array.",
            locking == "ats" ? "COMPARE AND WRITE" : "reservations", can_fence ? "can" : "cannot");
    }
    std::string failed;
    for (const CheckResult& check : checks) {
        if (rules_out(check)) failed += fmt::format("{}{}", failed.empty() ? "" : ", ", check.name);
    }
    return "The array is not qualified: " +
           (failed.empty() ? "it has no way to lock." : "it failed " + failed + ".");
}

Result<Report> run(Runtime& runtime, const LunAddress& address, const Options& options) {
    const auto lun = TRY(open_first_portal(runtime, address, options.lun));
    Scratch scratch(*lun, TRY(make_paths(runtime, address, true)));
    TRY(about("cannot qualify " + lun->name(), scratch.claim()));
    Report report{lun->info(), scratch.portals()};
    run_checks(scratch, options, report);
    // A report is worth more than a blank LUN, and the next run knows what this one has left.
    if (const auto wiped = scratch.wipe(); !wiped)
        report.checks.push_back({"wipe", Finding::failed, wiped.error().message});
    return report;
}

}  // namespace vmfs::qualify
