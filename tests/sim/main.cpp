// SPDX-License-Identifier: GPL-2.0-or-later
// vmfs-sim: the volume's simulator. campaign.h has its command line.
#include "sim/campaign.h"
#include "sim/hooks.h"
#include "sim/world.h"

using namespace vmfs;

constexpr std::array rule_names{"none",
                                "skip-lease-check",
                                "skip-quarantine",
                                "take-over-early",
                                "skip-reclaim",
                                "trust-miscompare",
                                "retry-inside-reservation",
                                "skip-journal",
                                "skip-replay",
                                "replay-old-generations",
                                "unlock-before-durable",
                                "skip-data-flush",
                                "trust-array-cache",
                                "keep-shared-locks",
                                "keep-cache-when-inactive",
                                "write-shared-in-place",
                                "skip-share-counts",
                                "unmap-after-unlock",
                                "trust-offload",
                                "answer-before-journal",
                                "trust-closed-socket",
                                "trust-lun-number",
                                "judge-during-outage"};

int main(int argc, char** argv) {
    return sim::run_campaign(
        {.program = "vmfs-sim",
         .prefix = "",
         .rules = rule_names,
         .break_rule = [](size_t rule) { sim::sabotage = static_cast<Sabotage>(rule); },
         .run = sim::run_seed,
         .replayed_one_in = 64},
        {argv + 1, argv + argc});
}
