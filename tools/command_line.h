// SPDX-License-Identifier: GPL-2.0-or-later
// How a command declares itself. CLI11 does the parsing, behind this header
// because it is slow to compile.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/error.h"
#include "base/runtime.h"

namespace vmfs::tool {

// What the user typed, by each parameter's name exactly as it was declared.
class Arguments {
public:
    [[nodiscard]] bool has(const std::string& name) const { return !all(name).empty(); }
    // The last value, or "" if none was given.
    [[nodiscard]] std::string text(const std::string& name) const;
    [[nodiscard]] const std::vector<std::string>& all(const std::string& name) const;
    // A whole number from `low` to `high`, or `otherwise` if none was given.
    [[nodiscard]] Result<uint64_t> number(const std::string& name, uint64_t low, uint64_t high,
                                          uint64_t otherwise) const;

    std::map<std::string, std::vector<std::string>> values;
};

struct Parameter {
    enum class Kind {
        flag,      // "--force", "-p,--parents"
        option,    // "--label": takes a value, and may be repeated
        operand,   // "LUN": required
        operands,  // "URL": any number of them
    };
    Kind kind;
    std::string name;
    std::string help;
    std::vector<std::string> choices = {};  // if any, the only values allowed
};

struct Command {
    std::string name;
    std::string summary;
    std::string example;
    std::vector<Parameter> parameters = {};
    // Runs as a task. An error is printed, and makes the exit status 1.
    std::function<Result<>(Runtime&, const Arguments&)> run = {};
    std::vector<Command> subcommands = {};
};

std::string_view version();

// Parses, and runs the chosen command. Bad usage makes the exit status 2.
int run_command_line(const std::vector<Command>& commands, int argc, char** argv);

}  // namespace vmfs::tool
