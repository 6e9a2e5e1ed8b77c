// SPDX-License-Identifier: GPL-2.0-or-later
// flash-sim: the flash cache's simulator. sim/campaign.h has its command line.
#include <sys/time.h>

#include "flash/safety.h"
#include "sim/campaign.h"
#include "sim/flash/machines.h"
#include "sim/flash/story.h"

namespace vmfs::flash::sim {
namespace {

constexpr std::array breach_names{"none",
                                  "promise-without-peers",
                                  "promise-without-flush",
                                  "reorder-across-flush",
                                  "destage-overlaps-together",
                                  "checkpoint-before-flush",
                                  "reuse-before-checkpoint",
                                  "replay-old-generation",
                                  "replay-past-damage",
                                  "fill-over-newer-write",
                                  "borrow-written-block",
                                  "borrow-after-stranger",
                                  "serve-without-lease",
                                  "replay-onto-copy",
                                  "replay-after-rollback",
                                  "fetch-from-living-owner"};

Breach breach = Breach::none;

uint64_t run_in_time(uint64_t seed, bool verbose) {
    const itimerval budget{.it_value = {5, 0}};
    setitimer(ITIMER_VIRTUAL, &budget, nullptr);
    return run_story(seed, verbose);
}

}  // namespace

void violation(const std::string& what) {
    vmfs::sim::violation(what);
}

}  // namespace vmfs::flash::sim

bool vmfs::flash::breached(Breach rule) {
    return rule == sim::breach;
}

int main(int argc, char** argv) {
    namespace flash = vmfs::flash;
    return vmfs::sim::run_campaign(
        {.program = "flash-sim",
         .prefix = "flash ",
         .rules = flash::sim::breach_names,
         .break_rule = [](size_t rule) { flash::sim::breach = static_cast<flash::Breach>(rule); },
         .run = flash::sim::run_in_time,
         .replayed_one_in = 128,
         .seeds_for_every_branch = 1000},
        {argv + 1, argv + argc});
}
