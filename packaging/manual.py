"""Writes vmfsctl's man page and shell completions from what its --help says.

    manual.py VMFSCTL FOLDER

A new command or option therefore needs no change here.
"""

import re
import shlex
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Iterator

HERE = Path(__file__).parent

# An indented name with its type, then its description after a gap or on the next line.
ENTRY = re.compile(r"^  (\S+(?: \S+)*)(?: {2,}(.*))?((?:\n {3,}.*)*)", re.M)


@dataclass(frozen=True)
class Parameter:
    names: tuple[str, ...]
    help: str
    takes_value: bool
    choices: tuple[str, ...]

    def usage(self) -> str:
        value = "|".join(self.choices) or ("VALUE" if self.takes_value else "")
        return f"{', '.join(self.names)} {value}".strip()


@dataclass
class Command:
    words: list[str]
    summary: str
    usage: str
    operands: list[Parameter]
    options: list[Parameter]
    example: list[str]
    notes: list[str]
    subcommands: list["Command"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return " ".join(self.words)

    def walk(self) -> Iterator["Command"]:
        yield self
        for inner in self.subcommands:
            yield from inner.walk()


def parameters(section: str) -> list[Parameter]:
    found = []
    for head, first, rest in ENTRY.findall(section):
        names, _, kind = head.partition(" ")
        listed = re.search(r"\{(.*)\}", kind)
        choices = tuple(listed[1].split(",")) if listed else ()
        text = " ".join((first + rest).split())
        found.append(Parameter(tuple(names.split(",")), text, "VALUE" in kind, choices))
    return found


def ask(program: str, *words: str) -> str:
    return subprocess.run([program, *words], check=True, capture_output=True, text=True).stdout


def read_command(program: str, words: list[str]) -> Command:
    head, *paragraphs = ask(program, *words[1:], "--help").strip().split("\n\n")
    summary, _, usage = head.partition("\nUsage: ")
    if not usage:
        sys.exit(f"manual.py: '{' '.join(words)} --help' has no line of usage")
    sections, notes = {}, []
    for paragraph in paragraphs:
        title, _, body = paragraph.partition("\n")
        if title in ("Positionals:", "Options:", "Subcommands:", "Example:"):
            sections[title] = body
        else:
            notes += paragraph.splitlines()
    return Command(
        words,
        summary,
        usage.replace("SUBCOMMAND", "COMMAND"),
        parameters(sections.get("Positionals:", "")),
        parameters(sections.get("Options:", "")),
        [line.strip() for line in sections.get("Example:", "").splitlines()],
        notes,
        [
            read_command(program, [*words, inner.names[0]])
            for inner in parameters(sections.get("Subcommands:", ""))
        ],
    )


def roff(text: str) -> str:
    """A line of text that can be copied from the page and typed."""
    escapes = {"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq", "~": r"\(ti", "^": r"\(ha"}
    return r"\&" + "".join(
        escapes.get(char, char if char.isascii() else rf"\[u{ord(char):04X}]") for char in text
    )


def man_entries(entries: list[Parameter]) -> Iterator[str]:
    for entry in entries:
        yield from (".TP", rf"\fB{roff(entry.usage())}\fR", roff(entry.help))


def common_options(top: Command) -> list[Parameter]:
    """Those that most commands have, which the page describes once."""
    commands = [command for command in top.walk() if not command.subcommands]
    every = [option for command in commands for option in command.options]
    return [
        option for option in dict.fromkeys(every) if 3 * every.count(option) > 2 * len(commands)
    ]


def man_command(command: Command, common: list[Parameter]) -> Iterator[str]:
    yield from (f".SS {roff(command.usage)}", roff(command.summary + "."))
    yield from man_entries(command.operands + [o for o in command.options if o not in common])
    shared = [o.names[-1] for o in command.options if o in common and "--help" not in o.names]
    if shared:
        yield from (".PP", roff(f"Also: {', '.join(shared)}."))
    yield from (".PP", "Example:", ".IP", *map(roff, command.example))


def man_page(top: Command, version: str) -> str:
    common = common_options(top)
    own = [option for option in top.options if option not in common]
    parts = {
        "VERSION": [version],
        "DESCRIPTION": [line for text in top.notes for line in (".PP", roff(text))],
        "OPTIONS": man_entries(own + common),
        "COMMANDS": [line for each in list(top.walk())[1:] for line in man_command(each, common)],
    }
    return fill("vmfsctl.1.in", {key: "\n".join(lines) for key, lines in parts.items()})


def bash_completion(top: Command) -> str:
    commands, values = [], []
    for command in top.walk():
        inner = " ".join(each.words[-1] for each in command.subcommands)
        options = " ".join(name for option in command.options for name in option.names)
        commands.append(f"    '{command.name}') commands='{inner}' options='{options}' ;;")
        for option in command.options:
            if option.takes_value:
                names = " | ".join(f"'{command.name} {name}'" for name in option.names)
                values.append(f"    {names}) choices={shlex.quote(' '.join(option.choices))} ;;")
    return fill("vmfsctl.bash.in", {"COMMANDS": "\n".join(commands), "VALUES": "\n".join(values)})


def zsh_function(command: Command) -> Iterator[str]:
    function = "_" + "_".join(command.words)
    specs = []
    for option in command.options:
        text = re.sub(r"[][:\\]", r"\\\g<0>", option.help)
        action = f"({' '.join(option.choices)})" if option.choices else "_files"
        value = f":value:{action}" if option.takes_value else ""
        specs += [f"*{name}[{text}]{value}" for name in option.names]
    specs += ["1:command:->command", "*::word:->rest"] if command.subcommands else ["*:file:_files"]
    yield f"{function}() {{"
    yield "    local curcontext=$curcontext state line"
    yield "    _arguments -C " + " \\\n        ".join(map(shlex.quote, specs)) + " && return"
    if command.subcommands:
        inner = [shlex.quote(f"{each.words[-1]}:{each.summary}") for each in command.subcommands]
        yield "    local -a inner=(" + "\n        ".join(inner) + ")"
        yield "    case $state in"
        yield "    command) _describe command inner ;;"
        yield f"    rest) (( $+functions[{function}_$line[1]] )) && {function}_$line[1] ;;"
        yield "    esac"
    yield "}"


def zsh_completion(top: Command) -> str:
    lines = [line for command in top.walk() for line in zsh_function(command)]
    return "\n".join(["#compdef vmfsctl", *lines, '_vmfsctl "$@"', ""])


def fill(template: str, parts: dict[str, str]) -> str:
    return re.sub(r"@([A-Z]+)@", lambda mark: parts[mark[1]], (HERE / template).read_text())


def main() -> None:
    program, folder = sys.argv[1], Path(sys.argv[2])
    top = read_command(program, ["vmfsctl"])
    (folder / "vmfsctl.1").write_text(man_page(top, ask(program, "--version").split()[-1]))
    (folder / "vmfsctl").write_text(bash_completion(top), encoding="utf-8")
    (folder / "_vmfsctl").write_text(zsh_completion(top), encoding="utf-8")


if __name__ == "__main__":
    main()
