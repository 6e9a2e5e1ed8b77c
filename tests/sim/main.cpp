// SPDX-License-Identifier: GPL-2.0-or-later
// vmfs-sim --seeds N [--first S] [--jobs J]   runs seeds, and reports the rare branches
// vmfs-sim --seed S [--sabotage RULE]         replays one, showing each operation
// vmfs-sim --sabotage all|RULE                breaks safety rules, and fails unless it notices
#include <sys/mman.h>
#include <unistd.h>

#include <csignal>
#include <thread>

#include "base/text.h"
#include "sim/children.h"
#include "sim/hooks.h"
#include "sim/world.h"

namespace vmfs::sim {
namespace {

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
                                "trust-offload"};
constexpr uint64_t most_seeds_to_catch = 20'000;

void run_named(uint64_t seed, bool verbose) {
    run_name = fmt::format("seed {}", seed);
    if (sabotage != Sabotage::none)
        run_name = fmt::format("{} is caught by {}", rule_names.at(static_cast<size_t>(sabotage)),
                               run_name);
    const uint64_t digest = run_seed(seed, verbose);
    constexpr uint64_t replayed_one_in = 64;
    if (seed % replayed_one_in == 0 && run_seed(seed, false) != digest)
        violation("a replay differs");
}

void catch_crashes() {
    for (const int crash : {SIGABRT, SIGSEGV})
        std::signal(crash, [](int) { violation("the core crashed"); });
}

int run_seeds(uint64_t first, uint64_t count, uint64_t jobs) {
    constexpr uint64_t batch = 250;
    // One count for each rare branch, and the last for seeds that passed.
    const size_t branches = rare_branches().size();
    auto* totals = static_cast<std::atomic<uint64_t>*>(mmap(
        nullptr, 8 * (branches + 1), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0));
    const uint64_t failed =
        in_children(divide_up(count, batch), jobs, catch_crashes, [&](uint64_t index) {
            for (uint64_t step = index * batch; step < std::min(count, (index + 1) * batch);
                 step++) {
                run_named(first + step, false);
                totals[branches]++;
            }
            size_t branch = 0;
            for (const auto& [name, runs] : rare_branches()) totals[branch++] += runs;
        });
    size_t branch = 0;
    for (const auto& [name, runs] : rare_branches())
        fmt::print("{:>10}  {}\n", totals[branch++].load(), name);
    fmt::print("seeds: {} passed, {} failed\n", totals[branches].load(), failed);
    return failed == 0 ? 0 : 1;
}

int run_sabotage(const std::vector<Sabotage>& rules, uint64_t jobs) {
    const uint64_t caught = in_children(rules.size(), jobs, catch_crashes, [&](uint64_t index) {
        sabotage = rules[index];
        for (uint64_t seed = 1; seed <= most_seeds_to_catch; seed++) run_named(seed, false);
        fmt::print("{} is NOT caught\n", rule_names.at(static_cast<size_t>(sabotage)));
    });
    fmt::print("sabotage: {} passed, {} failed\n", caught, rules.size() - caught);
    return caught == rules.size() ? 0 : 1;
}

int run_main(std::span<char*> arguments) {
    std::map<std::string_view, uint64_t> numbers{{"--seeds", 0},
                                                 {"--first", 1},
                                                 {"--seed", 0},
                                                 {"--jobs", std::thread::hardware_concurrency()}};
    std::vector<Sabotage> rules;
    bool understood = arguments.size() % 2 == 0;
    for (size_t at = 0; understood && at < arguments.size(); at += 2) {
        const std::string_view flag = arguments[at];
        const std::string_view value = arguments[at + 1];
        for (size_t rule = 1; rule < rule_names.size() && flag == "--sabotage"; rule++) {
            if (value == "all" || value == rule_names.at(rule))
                rules.push_back(static_cast<Sabotage>(rule));
        }
        understood =
            flag == "--sabotage"
                ? !rules.empty()
                : numbers.contains(flag) && (numbers[flag] = parse_decimal(value).value_or(0)) != 0;
    }
    if (understood && numbers["--seed"] != 0) {
        if (!rules.empty()) sabotage = rules.front();
        run_named(numbers["--seed"], true);
        return 0;
    }
    if (understood && !rules.empty()) return run_sabotage(rules, numbers["--jobs"]);
    if (understood && numbers["--seeds"] != 0)
        return run_seeds(numbers["--first"], numbers["--seeds"], numbers["--jobs"]);
    fmt::print(
        stderr,
        "usage: vmfs-sim --seeds N [--first S] [--jobs J] | --seed S | --sabotage all|RULE\n");
    return 2;
}

}  // namespace
}  // namespace vmfs::sim

int main(int argc, char** argv) {
    return vmfs::sim::run_main({argv + 1, argv + argc});
}
