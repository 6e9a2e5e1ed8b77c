// SPDX-License-Identifier: GPL-2.0-or-later
// The checks of portals and logins.
#include "qualify/checks.h"

namespace vmfs::qualify {
namespace {

// A new login must end the old session before it is accepted.
Result<> reinstate(Scratch& scratch, size_t from, size_t to, bool& has_tried) {
    const uint64_t id = scratch.runtime.random();
    const auto old = TRY(scratch.open(from, id));
    if (from != to &&
        TRY(scratch.log_in(to))->session().target_port() != old->session().target_port())
        return {};
    has_tried = true;
    const auto next = TRY(scratch.open(to, id));
    const Buffer late = scratch.noise(4 * KiB);
    const Buffer found(late.size());
    const bool is_acknowledged = old->send({Op::write, Scratch::start, late}, 5s).good();
    TRY(next->require("READ", {Op::read, Scratch::start, found}));
    if (!is_acknowledged && !same_bytes(found.bytes(), late.bytes())) return {};
    return fail(Code::io,
                "a session through {} could still write after a login with its ISID through {}, so "
                "a write that we give up on could land over a later one",
                old->name(), next->name());
}

}  // namespace

Result<std::string> check_identity(Scratch& scratch) {
    const std::string& id = scratch.lun.info().device_id;
    const Buffer written = scratch.noise(scratch.lun.info().sector_size);
    TRY(scratch.lun.write(Scratch::start, written, Durability::forced, scratch.lun.bounded()));
    const auto look_through = [&](size_t portal) -> Result<> {
        const auto probe = TRY(scratch.log_in(portal));
        const LunInfo info = TRY(probe->describe());
        if (info.device_id != id) {
            return fail(Code::io, "{} leads to another device, whose ID is {}, not {}",
                        probe->name(), info.device_id, id);
        }
        if (info.access > PortAccess::non_optimized) return {};
        const Buffer found(written.size());
        TRY(probe->require("READ", {Op::read, Scratch::start, found}));
        if (!same_bytes(found.bytes(), written.bytes())) {
            return fail(Code::io, "{} has the same device ID, and does not show what was written",
                        probe->name());
        }
        scratch.serving.push_back(portal);
        return {};
    };
    Result<> outcome;
    for (size_t portal = 0; portal < scratch.portals(); portal++) {
        if (auto seen = look_through(portal); outcome) outcome = std::move(seen);
    }
    if (!outcome) return fail(Code::io, "{}", outcome.error().message);
    if (id.empty())
        return fail(Code::io, "the LUN has no device ID, so a copy of it would pass for it");
    return fmt::format("{} of {} portals serve this device, and no portal leads elsewhere",
                       scratch.serving.size(), scratch.portals());
}

Result<std::string> check_long_packets(Scratch& scratch) {
    for (const size_t portal : scratch.serving) {
        const auto probe = TRY(scratch.open(portal));
        const Buffer written =
            scratch.noise(std::min<size_t>(256 * KiB, scratch.lun.info().max_transfer));
        const Buffer found(written.size());
        const auto moved =
            probe->require("a long WRITE", {Op::write, Scratch::start, written})
                .and_then([&] {
                    return probe->require("a long READ", {Op::read, Scratch::start, found});
                })
                .and_then([&] { return probe->require("a long ping", {Op::echo}); });
        if (!moved) return fail(Code::io, "{}; look for a wrong MTU", moved.error().message);
        if (!same_bytes(found.bytes(), written.bytes()))
            return fail(Code::io, "{} returned other bytes than were written", probe->name());
    }
    return "long writes, reads and pings pass through each portal";
}

Result<std::string> check_reinstatement(Scratch& scratch) {
    bool has_tried = false;
    for (const size_t portal : scratch.serving) TRY(reinstate(scratch, portal, portal, has_tried));
    bool has_shared_group = false;
    for (size_t index = 1; index < scratch.serving.size(); index++)
        TRY(reinstate(scratch, scratch.serving[index - 1], scratch.serving[index],
                      has_shared_group));
    return fmt::format("a login ends the session that had its ISID{}",
                       has_shared_group ? ", through any portal of a group" : "");
}

Result<std::string> check_reset(Scratch& scratch) {
    for (const size_t portal : scratch.serving) {
        const auto done = TRY(scratch.open(portal))->require("LOGICAL UNIT RESET", {Op::reset});
        if (!done) {
            return fail(Code::io, "{}; a write that is lost on a dead port could never be ended",
                        done.error().message);
        }
    }
    return "LOGICAL UNIT RESET is carried out";
}

Result<std::string> check_sessions(Scratch& scratch, unsigned wanted) {
    constexpr Duration longest = 60s;
    const Instant end = scratch.runtime.now() + longest;
    std::vector<std::unique_ptr<Probe>> probes;
    const Finally log_out([&] {
        for (const auto& probe : probes) probe->session().log_out();
    });
    // The LUN has one session already.
    const auto count = [&] { return probes.size() + 1; };
    Result<> outcome;
    while (outcome && count() < wanted && scratch.runtime.now() < end) {
        auto probe = scratch.log_in(scratch.serving[probes.size() % scratch.serving.size()]);
        if (probe) {
            probes.push_back(std::move(*probe));
        } else {
            outcome = Failure(probe.error());
        }
    }
    // Some arrays make room by dropping an older session.
    const size_t kept = 1 + std::ranges::count_if(probes, [](const auto& probe) {
                            return probe->send({Op::test}).good();
                        });
    if (outcome && kept == count()) {
        return fmt::format("it took {} sessions{}", kept,
                           kept < wanted ? " in a minute, with no refusal" : "");
    }
    return fail(Code::io, "it keeps only {} sessions from this host, which is enough for {} VMs{}",
                kept, kept / 2, outcome ? "" : " (" + outcome.error().message + ")");
}

}  // namespace vmfs::qualify
