// SPDX-License-Identifier: GPL-2.0-or-later
// The checks of the commands that locking and fencing use.
#include "qualify/checks.h"
#include "volume/probe.h"

namespace vmfs::qualify {
namespace {

Result<std::vector<std::unique_ptr<Probe>>> open_rivals(Scratch& scratch, size_t least) {
    std::vector<std::unique_ptr<Probe>> rivals;
    for (size_t index = 0; index < std::max(least, scratch.serving.size()); index++)
        rivals.push_back(TRY(scratch.open(scratch.serving[index % scratch.serving.size()])));
    return rivals;
}

}  // namespace

// In each round all sessions try to replace the same sector at once, and just one may succeed.
Result<std::string> check_compare_and_write(Scratch& scratch) {
    constexpr int most_rounds = 500;
    TRY(probe_compare_and_write(scratch.lun, Scratch::start));
    const auto rivals = TRY(open_rivals(scratch, 4));
    const size_t sector = scratch.lun.info().sector_size;
    const Buffer current(sector);
    TRY(rivals[0]->require("READ", {Op::read, Scratch::start, current}));
    const Instant end = scratch.runtime.now() + 10s;
    int rounds = 0;
    for (; rounds < most_rounds && scratch.runtime.now() < end; rounds++) {
        std::vector<Buffer> winners;
        TRY(for_each_parallel(
            scratch.runtime, rivals.size(), rivals.size(), [&](size_t index) -> Result<> {
                Buffer both = scratch.noise(2 * sector);
                std::ranges::copy(current.bytes(), both.data());
                const Reply reply =
                    rivals[index]->send({Op::compare_and_write, Scratch::start, both});
                if (reply.good()) winners.push_back(std::move(both));
                if (reply.good() || reply.outcome == Outcome::miscompare) return {};
                return fail(Code::io, "it failed through {}: {}", rivals[index]->name(),
                            reply.detail);
            }));
        if (winners.size() > 1) {
            return fail(Code::io,
                        "it is not atomic: {} sessions replaced one sector, so two hosts could "
                        "hold one lock",
                        winners.size());
        }
        TRY(rivals[rounds % rivals.size()]->require("READ", {Op::read, Scratch::start, current}));
        if (winners.size() == 1 && !same_bytes(current.bytes(), winners[0].bytes(sector, sector)))
            return fail(Code::io,
                        "the sector does not hold what the one session that succeeded wrote");
    }
    return fmt::format("it was atomic in {} races of {} sessions", rounds, rivals.size());
}

Result<std::string> check_reservations(Scratch& scratch) {
    const auto rivals = TRY(open_rivals(scratch, 2));
    const Buffer sector(scratch.lun.info().sector_size);
    for (const auto& holder : rivals) {
        TRY(holder->require("RESERVE", {Op::reserve}));
        const Finally release([&] { holder->send({Op::release}); });
        for (const auto& other : rivals) {
            if (other == holder) continue;
            const bool has_reserved = other->send({Op::reserve}, 1s).good();
            if (has_reserved) other->send({Op::release});
            if (has_reserved || other->send({Op::write, Scratch::start, sector}, 1s).good()) {
                return fail(Code::io,
                            "a reservation through {} does not keep out a session through {}",
                            holder->name(), other->name());
            }
        }
    }
    if (const auto works = probe_reserve(scratch.lun); !works)
        return fail(Code::io, "{}", works.error().message);
    return "RESERVE keeps other sessions out, and its holder hears of a reset";
}

Result<std::string> check_persistent_reservations(Scratch& scratch) {
    if (!TRY(probe_array_fencing(scratch.lun, Scratch::start)))
        return "PREEMPT AND ABORT shuts a session out";
    return "PREEMPT AND ABORT shuts a session out, if each session has an initiator name of its "
           "own";
}

}  // namespace vmfs::qualify
