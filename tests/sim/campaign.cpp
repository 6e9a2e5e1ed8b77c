// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/campaign.h"

#include <malloc.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <csignal>
#include <functional>
#include <map>
#include <thread>
#include <vector>

#include "base/safety.h"
#include "base/text.h"
#include "base/units.h"

namespace vmfs::sim {
namespace {

std::string broken_rule;
uint64_t current_seed = 0;

std::map<std::string, uint64_t>& rare_branches() {
    static std::map<std::string, uint64_t> runs;
    return runs;
}

// Runs each job in a process of its own. Returns how many failed.
uint64_t in_children(uint64_t count, uint64_t jobs, const std::function<void(uint64_t)>& job) {
    uint64_t failed = 0;
    uint64_t running = 0;
    for (uint64_t next = 0; next < count || running > 0;) {
        if (next == count || running == jobs) {
            int status = 0;
            wait(&status);
            failed += status != 0 ? 1 : 0;
            running--;
            continue;
        }
        std::fflush(stdout);
        const pid_t child = fork();
        INVARIANT(child >= 0);
        if (child == 0) {
            std::signal(SIGABRT, [](int) { violation("an invariant failed"); });
            std::signal(SIGSEGV, [](int) { violation("a crash"); });
            std::signal(SIGVTALRM, [](int) { violation("it spins"); });
            job(next);
            std::fflush(stdout);
            _exit(0);
        }
        next++;
        running++;
    }
    return failed;
}

void break_rule(const Campaign& campaign, size_t rule) {
    broken_rule = campaign.rules[rule];
    campaign.break_rule(rule);
}

void play_seed(const Campaign& campaign, uint64_t seed, bool verbose) {
    current_seed = seed;
    const uint64_t digest = campaign.run(seed, verbose);
    if (seed % campaign.replayed_one_in == 0 && campaign.run(seed, false) != digest)
        violation("a replay differs");
}

bool play_seeds(const Campaign& campaign, uint64_t first, uint64_t count, uint64_t jobs) {
    constexpr uint64_t batch = 200;
    // One count for each rare branch, and the last for the seeds that passed.
    const size_t counts = rare_branches().size() + 1;
    void* shared =
        mmap(nullptr, 8 * counts, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    INVARIANT(shared != MAP_FAILED);
    const std::span totals(static_cast<std::atomic<uint64_t>*>(shared), counts);
    const uint64_t failed = in_children(divide_up(count, batch), jobs, [&](uint64_t index) {
        for (uint64_t at = index * batch; at < std::min(count, (index + 1) * batch); at++) {
            play_seed(campaign, first + at, false);
            totals.back()++;
        }
        auto total = totals.begin();
        for (const auto& [name, runs] : rare_branches()) *total++ += runs;
    });
    auto total = totals.begin();
    for (const auto& [name, runs] : rare_branches())
        fmt::print("{:>10}  {}\n", (total++)->load(), name);
    fmt::print("{}seeds: {} passed, {} failed\n", campaign.prefix, totals.back().load(), failed);
    const bool missed = count >= campaign.seeds_for_every_branch &&
                        std::ranges::any_of(totals, [](auto& runs) { return runs == 0; });
    if (missed) fmt::print("a rare branch never ran\n");
    return failed == 0 && !missed;
}

bool play_sabotage(const Campaign& campaign, const std::vector<size_t>& rules, uint64_t jobs) {
    constexpr uint64_t most_seeds = 20'000;
    const uint64_t caught = in_children(rules.size(), jobs, [&](uint64_t index) {
        break_rule(campaign, rules[index]);
        for (uint64_t seed = 1; seed <= most_seeds; seed++) play_seed(campaign, seed, false);
        fmt::print("{} is NOT caught\n", broken_rule);
    });
    fmt::print("{}sabotage: {} passed, {} failed\n", campaign.prefix, caught,
               rules.size() - caught);
    return caught == rules.size();
}

}  // namespace

void violation(const std::string& what) {
    if (!broken_rule.empty()) fmt::print("{} is caught by ", broken_rule);
    fmt::print("seed {}: {}\n", current_seed, what);
    std::fflush(stdout);
    _exit(1);
}

int run_campaign(const Campaign& campaign, std::span<char*> arguments) {
    std::map<std::string_view, std::string_view> flags;
    for (size_t at = 0; at + 1 < arguments.size(); at += 2)
        flags[arguments[at]] = arguments[at + 1];
    const auto take = [&](std::string_view flag, uint64_t otherwise) {
        const auto given = flags.extract(flag);
        return given ? parse_decimal(given.mapped()).value_or(0) : otherwise;
    };
    const uint64_t seed = take("--seed", 0);
    const uint64_t seeds = take("--seeds", 0);
    const uint64_t first = take("--first", 1);
    const uint64_t jobs = take("--jobs", std::thread::hardware_concurrency());
    std::vector<size_t> rules;
    const auto named = flags.extract("--sabotage");
    for (size_t rule = 1; named && rule < campaign.rules.size(); rule++) {
        if (named.mapped() == "all" || named.mapped() == campaign.rules[rule])
            rules.push_back(rule);
    }
    if (arguments.size() % 2 != 0 || !flags.empty() || first == 0 || jobs == 0 ||
        (named && rules.empty()) || (seed == 0 && seeds == 0 && rules.empty())) {
        fmt::print(stderr,
                   "usage: {} --seeds N [--first S] [--jobs J] | --seed S | --sabotage all|RULE\n",
                   campaign.program);
        return 2;
    }
    // Memory that goes back to the system is slow to get again.
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    if (seed != 0) {
        if (!rules.empty()) break_rule(campaign, rules.front());
        play_seed(campaign, seed, true);
        return 0;
    }
    const bool passed = rules.empty() ? play_seeds(campaign, first, seeds, jobs)
                                      : play_sabotage(campaign, rules, jobs);
    return passed ? 0 : 1;
}

}  // namespace vmfs::sim

uint64_t& vmfs::register_rare_branch(const char* name) {
    return sim::rare_branches()[name];
}
