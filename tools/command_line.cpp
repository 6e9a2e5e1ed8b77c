// SPDX-License-Identifier: GPL-2.0-or-later
#include "command_line.h"

#include <CLI/CLI.hpp>

#include "base/standalone.h"
#include "base/text.h"

namespace vmfs::tool {
namespace {

struct Choice {
    const Command* command = nullptr;
    Arguments arguments;
};

CLI::Option* declare_parameter(CLI::App& app, const Parameter& parameter) {
    using Kind = Parameter::Kind;
    if (parameter.kind == Kind::flag) {
        return app.add_flag(parameter.name)->description(parameter.help)->disable_flag_override();
    }
    CLI::Option* option = app.add_option(parameter.name)->description(parameter.help);
    if (!parameter.choices.empty()) option->check(CLI::IsMember(parameter.choices));
    if (parameter.kind == Kind::option) option->type_name("VALUE");
    if (parameter.kind == Kind::operand) return option->required();
    if (parameter.kind == Kind::operands) option->expected(0, -1)->allow_extra_args();
    return option->take_all();
}

void declare_command(CLI::App& parent, const Command& command, Choice& choice) {
    CLI::App& app = *parent.add_subcommand(command.name, command.summary);
    app.footer("Example:\n  " + command.example);
    std::map<std::string, CLI::Option*> options;
    for (const Parameter& parameter : command.parameters) {
        options[parameter.name] = declare_parameter(app, parameter);
    }
    for (const Command& inner : command.subcommands) declare_command(app, inner, choice);
    if (!command.run) app.require_subcommand(1);

    // The innermost command's callback comes first.
    app.callback([&command, &choice, options] {
        if (choice.command != nullptr) return;
        choice.command = &command;
        for (const auto& [name, option] : options)
            choice.arguments.values[name] = option->results();
    });
}

}  // namespace

const std::vector<std::string>& Arguments::all(const std::string& name) const {
    const auto found = values.find(name);
    INVARIANT(found != values.end());
    return found->second;
}

std::string Arguments::text(const std::string& name) const {
    return has(name) ? all(name).back() : "";
}

Result<uint64_t> Arguments::number(const std::string& name, uint64_t low, uint64_t high,
                                   uint64_t otherwise) const {
    if (!has(name)) return otherwise;
    const auto value = parse_decimal(text(name));
    if (!value || *value < low || *value > high) {
        return fail(Code::invalid, "{} takes a whole number from {} to {}, not '{}'", name, low,
                    high, printable(text(name)));
    }
    return *value;
}

std::string_view version() {
    return VMFS_VERSION;
}

int run_command_line(const std::vector<Command>& commands, int argc, char** argv) {
    CLI::App app("Manages vmfs-cluster volumes and the disks on them.", "vmfsctl");
    app.set_version_flag("--version", "vmfsctl " VMFS_VERSION);
    app.require_subcommand(0, 1);
    app.footer(
        "A LUN is iscsi://host[:port]/iqn/n or the path of a file.\n"
        "A URL is vmfs:LUN#/path/in/volume.\n"
        "'vmfsctl COMMAND --help' shows a command's options and an example.");
    Choice choice;
    for (const Command& command : commands) declare_command(app, command, choice);
    try {
        app.parse(argc, argv);
    } catch (const CLI::ParseError& error) {
        return app.exit(error) == 0 ? 0 : 2;
    }
    if (choice.command == nullptr) {
        fmt::print(stderr, "{}", app.help());
        return 2;
    }

    Result<> result;
    StandaloneRuntime runtime;
    runtime.run([&] { result = choice.command->run(runtime, choice.arguments); });
    if (result && (std::fflush(stdout) != 0 || std::ferror(stdout) != 0)) {
        result = fail_errno(errno, "cannot write the output");
    }
    if (!result) fmt::print(stderr, "vmfsctl: {}\n", result.error().message);
    return result ? 0 : 1;
}

}  // namespace vmfs::tool
