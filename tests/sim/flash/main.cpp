// SPDX-License-Identifier: GPL-2.0-or-later
// flash-sim --seeds N [--first S] [--jobs J]   runs seeds, and fails if a rare branch never ran
// flash-sim --seed S [--sabotage RULE]         replays one, showing what happens
// flash-sim --sabotage all|RULE                breaks safety rules, and fails unless it notices
#include <malloc.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <unistd.h>

#include <csignal>
#include <thread>

#include "base/text.h"
#include "flash/safety.h"
#include "sim/children.h"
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
                                  "serve-without-lease"};
constexpr uint64_t most_seeds_for_breach = 20'000;
constexpr uint64_t least_seeds_for_every_branch = 1000;

Breach breach = Breach::none;
uint64_t current_seed = 0;

std::map<std::string, uint64_t>& branch_runs() {
    static std::map<std::string, uint64_t> runs;
    return runs;
}

void play(uint64_t seed, bool verbose) {
    current_seed = seed;
    const itimerval budget{.it_value = {5, 0}};
    setitimer(ITIMER_VIRTUAL, &budget, nullptr);
    const uint64_t digest = run_story(seed, verbose);
    if (seed % 128 == 0 && run_story(seed, false) != digest) violation("a second run differs");
}

void catch_crashes() {
    std::signal(SIGABRT, [](int) { violation("an invariant failed"); });
    std::signal(SIGSEGV, [](int) { violation("a crash"); });
    std::signal(SIGVTALRM, [](int) { violation("it spins"); });
}

bool play_seeds(uint64_t first, uint64_t count, uint64_t jobs) {
    constexpr uint64_t batch = 200;
    const size_t passed = branch_runs().size();
    void* shared =
        mmap(nullptr, 8 * (passed + 1), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    const std::span totals(static_cast<std::atomic<uint64_t>*>(shared), passed + 1);
    const uint64_t failures =
        in_children(divide_up(count, batch), jobs, catch_crashes, [&](uint64_t index) {
            for (uint64_t at = index * batch; at < std::min(count, (index + 1) * batch); at++) {
                play(first + at, false);
                totals[passed]++;
            }
            auto total = totals.begin();
            for (const auto& [name, runs] : branch_runs()) *total++ += runs;
        });
    auto total = totals.begin();
    for (const auto& [name, runs] : branch_runs())
        fmt::print("{:>10}  {}\n", (total++)->load(), name);
    fmt::print("flash seeds: {} passed, {} failed\n", totals[passed].load(), failures);
    const bool missed = count >= least_seeds_for_every_branch &&
                        std::ranges::any_of(totals, [](auto& runs) { return runs == 0; });
    if (missed) fmt::print("a rare branch never ran\n");
    return failures == 0 && !missed;
}

bool play_breaches(const std::vector<Breach>& rules, uint64_t jobs) {
    const uint64_t caught = in_children(rules.size(), jobs, catch_crashes, [&](uint64_t index) {
        breach = rules[index];
        for (uint64_t seed = 1; seed <= most_seeds_for_breach; seed++) play(seed, false);
        fmt::print("{} is NOT caught\n", breach_names.at(static_cast<size_t>(breach)));
    });
    fmt::print("flash sabotage: {} passed, {} failed\n", caught, rules.size() - caught);
    return caught == rules.size();
}

int flash_main(std::span<char*> words) {
    std::map<std::string_view, std::string_view> flags;
    for (size_t at = 0; at + 1 < words.size(); at += 2) flags[words[at]] = words[at + 1];
    const auto take = [&](std::string_view flag, uint64_t otherwise) {
        const auto given = flags.extract(flag);
        return given ? parse_decimal(given.mapped()).value_or(0) : otherwise;
    };
    const uint64_t seed = take("--seed", 0);
    const uint64_t seeds = take("--seeds", 0);
    const uint64_t first = take("--first", 1);
    const uint64_t jobs = take("--jobs", std::thread::hardware_concurrency());
    std::vector<Breach> rules;
    const auto sabotage = flags.extract("--sabotage");
    for (size_t rule = 1; sabotage && rule < breach_names.size(); rule++) {
        if (sabotage.mapped() == "all" || sabotage.mapped() == breach_names.at(rule))
            rules.push_back(static_cast<Breach>(rule));
    }
    if (words.size() % 2 != 0 || !flags.empty() || jobs == 0 || (sabotage && rules.empty()) ||
        (seed == 0 && seeds == 0 && rules.empty())) {
        fmt::print(stderr,
                   "usage: flash-sim --seeds N [--first S] [--jobs J] | --seed S | "
                   "--sabotage all|RULE\n");
        return 2;
    }
    // Memory that goes back to the system is slow to get again.
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    if (seed == 0)
        return (rules.empty() ? play_seeds(first, seeds, jobs) : play_breaches(rules, jobs)) ? 0
                                                                                             : 1;
    if (!rules.empty()) breach = rules.front();
    play(seed, true);
    return 0;
}

}  // namespace

void violation(const std::string& what) {
    if (breach != Breach::none)
        fmt::print("{} is caught by ", breach_names.at(static_cast<size_t>(breach)));
    fmt::print("seed {}: {}\n", current_seed, what);
    std::fflush(stdout);
    _exit(1);
}

}  // namespace vmfs::flash::sim

bool vmfs::flash::breached(Breach rule) {
    return rule == sim::breach;
}

uint64_t& vmfs::register_rare_branch(const char* name) {
    return flash::sim::branch_runs()[name];
}

int main(int argc, char** argv) {
    return vmfs::flash::sim::flash_main({argv + 1, argv + argc});
}
