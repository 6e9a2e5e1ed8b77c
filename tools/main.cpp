// SPDX-License-Identifier: GPL-2.0-or-later
#include <algorithm>
#include <csignal>
#include <cstdio>

#include "commands.h"

namespace vmfs::tool {

static std::vector<Command>& all_commands() {
    static std::vector<Command> commands;
    return commands;
}

bool add_command(Command command) {
    all_commands().push_back(std::move(command));
    return true;
}

}  // namespace vmfs::tool

int main(int argc, char** argv) {
    // libiscsi writes to sockets that the target may have closed.
    std::signal(SIGPIPE, SIG_IGN);
    auto& commands = vmfs::tool::all_commands();
    std::ranges::sort(commands, {}, &vmfs::tool::Command::name);
    try {
        return vmfs::tool::run_command_line(commands, argc, argv);
    } catch (const std::exception& error) {
        std::fprintf(stderr, "vmfsctl: %s\n", error.what());
        return 1;
    }
}
