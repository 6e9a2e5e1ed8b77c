"""Runs clang-tidy, or the compiler with -Werror, by the commands that the builds recorded.

    compile_check.py tidy|warnings QEMU_BUILD JOBS PART

Most of clang-tidy's time goes to the standard library's headers, so it gets each C++ library or
program as one file that includes all of its sources.
"""

import json
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

ROOT = Path(__file__).resolve().parents[2]

GCC_ONLY = ("-ftrivial-auto-var-init", "-fzero-call-used-regs")

# QEMU's own macros, callback types and mix of signed and unsigned sizes trip these everywhere.
NOT_FOR_QEMU = (
    "-bugprone-narrowing-conversions,"
    "-bugprone-sizeof-expression,-bugprone-implicit-widening-of-multiplication-result,"
    "-performance-no-int-to-ptr,-misc-unused-parameters,-readability-non-const-parameter"
)


@dataclass
class Unit:
    name: str
    folder: Path
    flags: list[str]
    sources: list[Path]


def flags_of(command: str) -> list[str]:
    """The flags, without the compiler and the names of files to read and write."""
    words = iter(shlex.split(command))
    flags: list[str] = []
    for word in words:
        if word in ("-o", "-c", "-MQ", "-MF"):
            next(words)
        elif word != "-MD" and (flags or word.startswith("-")):
            flags.append(word)
    return flags


def sources_in(file: Path) -> list[Path]:
    """The file itself, or those that one of meson's unity files includes."""
    if not re.search(r"-unity\d+\.cpp$", file.name):
        return [file]
    return [Path(name).resolve() for name in re.findall(r"#include<(.*)>", file.read_text())]


def recorded(build: Path) -> Iterator[Unit]:
    for entry in json.loads((build / "compile_commands.json").read_text()):
        for source in sources_in((build / entry["file"]).resolve()):
            if source.is_relative_to(ROOT) and not source.is_relative_to(ROOT / "build"):
                target = str(Path(entry["output"]).parent).removesuffix(".p")
                yield Unit(target, build, flags_of(entry["command"]), [source])


def core_units() -> list[Unit]:
    units: dict[str, Unit] = {}
    seen: set[Path] = set()
    for unit in recorded(ROOT / "build/core"):
        # The simulator compiles the core a second time.
        if unit.sources[0] not in seen and units.setdefault(unit.name, unit) is not unit:
            units[unit.name].sources += unit.sources
        seen.add(unit.sources[0])
    if missed := {*(ROOT / "block").rglob("*.cpp"), *(ROOT / "tools").rglob("*.cpp")} - seen:
        sys.exit(f"the build's records do not lead to {min(missed)}")
    return list(units.values())


def driver_units(qemu_build: Path) -> list[Unit]:
    units = {unit.sources[0]: unit for unit in recorded(qemu_build)}
    if not units:
        sys.exit(f"{qemu_build} compiles none of our files")
    for source, unit in units.items():
        unit.name = str(source.relative_to(ROOT))
    return list(units.values())


def tidy_command(unit: Unit) -> list[str]:
    command = ["clang-tidy", "--quiet", f"--config-file={ROOT / '.clang-tidy'}"]
    if unit.sources[0].suffix == ".c":
        command += [f"--checks={NOT_FOR_QEMU}", str(unit.sources[0])]
    else:
        unity = ROOT / "build/tidy" / (unit.name.replace("/", "-") + ".cpp")
        unity.parent.mkdir(exist_ok=True)
        unity.write_text("".join(f'#include "{source}"\n' for source in unit.sources))
        command.append(str(unity))
    # The flags are GCC's, and so is the say on warnings.
    flags = [flag for flag in unit.flags if not flag.startswith(GCC_ONLY)]
    return [*command, "--", *flags, "-w"]


def warnings_command(unit: Unit) -> list[str]:
    return ["cc", *unit.flags, "-Werror", "-S", "-o", "-", str(unit.sources[0])]


def main() -> int:
    mode, qemu_build, jobs, part = sys.argv[1:]
    units = (core_units() if mode == "tidy" else []) + driver_units(Path(qemu_build))
    units = [unit for unit in units if part in unit.name]
    if not units:
        sys.exit(f"nothing that is compiled has {part!r} in its path")
    # The longest first, so that the cores finish together.
    units.sort(key=lambda unit: -sum(source.stat().st_size for source in unit.sources))

    def passes(unit: Unit) -> bool:
        command = tidy_command(unit) if mode == "tidy" else warnings_command(unit)
        done = subprocess.run(command, cwd=unit.folder, capture_output=True, text=True)
        findings = (done.stdout if mode == "tidy" else "") + done.stderr
        print(f"{unit.name}: " + (f"FAILED\n{findings}" if done.returncode else "ok"), flush=True)
        return done.returncode == 0

    with ThreadPoolExecutor(int(jobs)) as pool:
        return 0 if all(list(pool.map(passes, units))) else 1


if __name__ == "__main__":
    sys.exit(main())
