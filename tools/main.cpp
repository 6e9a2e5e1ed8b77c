// SPDX-License-Identifier: GPL-2.0-or-later
#include "commands.h"

int main(int argc, char** argv) {
    using namespace vmfs::tool;
    Commands commands;
    return run_command_line(commands, argc, argv);
}
