"""The man pages and the bash completion that the build derives from vmfsctl's help."""

import re

import pytest

from harness.paths import BUILD, ROOT
from harness.process import run

MADE = BUILD / "core/packaging"


def rendered(page):
    done = run("groff", "-man", "-ww", "-Tutf8", "-P-cbou", "-rLL=500n", page)
    assert done.stderr == ""
    return " ".join(done.stdout.split())


def completions(line):
    script = """. "$1"; shift; COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        _vmfsctl; echo "${COMPREPLY[@]}" """
    return run("bash", "-c", script, "-", MADE / "vmfsctl", *line.split(" ")).stdout.split()


def helps(command="vmfsctl"):
    text = run(*command.split(), "--help").stdout
    yield command, text
    listed = text.partition("\nSubcommands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  (\S+)", listed, re.M):
        yield from helps(f"{command} {name}")


def test_every_command_and_option_is_described_and_completed():
    page, commands = rendered(MADE / "vmfsctl.1"), dict(helps())
    assert "vmfsctl vmdk consolidate" in commands
    for command, text in commands.items():
        options = ",".join(re.findall(r"^  (-\S+)", text, re.M)).split(",")
        assert sorted(completions(f"{command} -")) == sorted(options)
        descriptions = re.findall(r"^.{28}  (\S.*)", text.partition("\n\nExample:")[0], re.M)
        for part in (*options, *descriptions, text.partition("\nExample:\n")[2]):
            assert " ".join(part.split()) in page, command
        parent, _, name = command.rpartition(" ")
        if parent:
            assert name in completions(f"{parent} ")
            assert f"{command} [OPTIONS]" in page


@pytest.mark.parametrize(
    "line, offered",
    [
        ("vmfsctl form", ["format"]),
        ("vmfsctl vmdk cons", ["consolidate"]),
        ("vmfsctl format --locking ", ["auto", "ats", "reserve"]),
        ("vmfsctl format --locking =", ["auto", "ats", "reserve"]),
        ("vmfsctl format --locking = r", ["reserve"]),
        ("vmfsctl format --label ", []),
        ("vmfsctl format --label info --lock", ["--locking"]),
        ("vmfsctl format --force ", []),
    ],
)
def test_completion_follows_the_line(line, offered):
    assert completions(line) == offered


def test_the_emulators_page_names_each_installed_program():
    page = rendered(ROOT / "packaging/vmfs-qemu.1")
    programs = [program.name for program in (BUILD / "bin").glob("qemu-*")]
    assert programs and all(f"vmfs-{name}" in page for name in programs)
