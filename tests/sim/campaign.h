// SPDX-License-Identifier: GPL-2.0-or-later
// The command line of both simulators, and how a run is failed.
//
//   --seeds N [--first S] [--jobs J]   runs seeds, and reports the rare branches
//   --seed S [--sabotage RULE]         replays one, showing what happens
//   --sabotage all|RULE                breaks safety rules, and fails unless it notices
#pragma once

#include <cstdint>
#include <span>
#include <string>

namespace vmfs::sim {

// Ends the program, naming the seed.
[[noreturn]] void violation(const std::string& what);

struct Campaign {
    std::string program;
    std::string prefix;  // of the lines that sum it up
    // The names of the rules that it can break, by their numbers. The first stands for none.
    std::span<const char* const> rules;
    void (*break_rule)(size_t rule);
    // Returns only if every check held, with a digest of all that happened.
    uint64_t (*run)(uint64_t seed, bool verbose);
    uint64_t replayed_one_in;  // to see that a seed always does the same
    // From this many seeds on, a rare branch that never ran is a failure.
    uint64_t seeds_for_every_branch = UINT64_MAX;
};

// Returns the exit status.
int run_campaign(const Campaign& campaign, std::span<char*> arguments);

}  // namespace vmfs::sim
