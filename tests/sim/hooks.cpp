// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/hooks.h"

#include <unistd.h>

#include "sim/model.h"

namespace vmfs {

bool sabotaged(Sabotage rule) {
    return rule == sim::sabotage;
}

uint64_t& register_rare_branch(const char* name) {
    return sim::rare_branches()[name];
}

namespace sim {

Sabotage sabotage = Sabotage::none;
std::string run_name;

std::map<std::string, uint64_t>& rare_branches() {
    static std::map<std::string, uint64_t> counts;
    return counts;
}

void violation(const std::string& what) {
    fmt::print("{}: {}\n", run_name, what);
    std::fflush(stdout);
    _exit(1);
}

}  // namespace sim
}  // namespace vmfs
