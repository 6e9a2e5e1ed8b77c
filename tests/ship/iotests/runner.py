"""Runs one suite's tests through QEMU's own runner, and judges their output."""

import difflib
import importlib
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional

from harness.lab import Lab
from harness.paths import GiB
from harness.process import PATIENCE, run
from harness.volume import Volume

from ..trees import qemu_build, qemu_source
from .waivers import Waiver
from .suites import CHAIN, Suite


@dataclass(frozen=True)
class Result:
    status: str  # "passed", "failed" or "skipped"
    detail: str = ""


def _qemu_module(name: str) -> Any:
    folder = str(qemu_source() / "tests/qemu-iotests")
    if folder not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)


class Runner:
    def __init__(self, suite: Suite, lab: Lab) -> None:
        self._suite = suite
        self._folder = suite.prepare(lab.new_folder("source"))
        self._scratch = lab.new_folder("images")
        self._volume = Volume.format(lab.lun("istgt", 16 * GiB)) if suite.on_volume else None
        os.environ["VMFS_ROOT"] = self._volume.url("") if self._volume else ""
        os.environ["TEST_DIR"] = str(self._scratch)
        os.environ["SOCK_DIR"] = str(lab.new_folder("s"))
        os.chdir(self._scratch)
        self._env = _qemu_module("testenv").TestEnv(
            source_dir=str(self._folder),
            build_dir=str(qemu_build() / "tests/qemu-iotests"),
            imgfmt=suite.format,
            imgproto="vmfs" if suite.on_volume else "file",
            aiomode="threads",
            imgopts="zeroed_grain=on" if suite.format == CHAIN else None,
        )
        self._bound_each_test()
        self._runner = _qemu_module("testrunner").TestRunner(self._env, color="off")

    def _bound_each_test(self) -> None:
        prepare = self._env.prepare_subprocess

        def bounded(words: list[str]) -> Any:
            environment = prepare(words)
            words[:0] = ["timeout", "--kill-after=10", str(5 * PATIENCE)]
            return environment

        self._env.prepare_subprocess = bounded

    def run(self, path: str, waiver: Optional[Waiver]) -> Result:
        test = self._folder / path
        folder = self._scratch / f"{self._env.imgfmt}-{self._env.imgproto}-{test.name}"
        outcome = self._runner.do_run_test(str(test))
        if outcome.interrupted:
            raise KeyboardInterrupt
        if outcome.status == "not run":
            return Result("skipped", outcome.description)
        faults = []
        if outcome.status == "fail":
            if not outcome.description.startswith("output mismatch"):
                faults.append(outcome.description)
            expected = Path(self._runner.find_reference(str(test)))
            found = folder / f"{test.name}.out.bad"
            before, after = (self._comparable(file, waiver) for file in (expected, found))
            faults += difflib.unified_diff(before, after, "expected", "found", n=2, lineterm="")
        faults += self._volume_faults(folder)
        if faults:
            return Result("failed", "\n".join(faults))
        return Result("passed", " ".join(outcome.casenotrun.split()))

    def _comparable(self, file: Path, waiver: Optional[Waiver]) -> list[str]:
        """The output, without what only says which driver and which place were under test."""
        text = file.read_text(errors="replace")
        if self._volume:
            text = text.replace(self._volume.url(""), "")
        if self._suite.format == CHAIN:
            text = re.sub(r"vmdk-chain|vmdk", "IMGFMT", text)
        if waiver:
            text = waiver.mask(text)
        return [line.rstrip() for line in text.splitlines()]

    def _volume_faults(self, folder: Path) -> list[str]:
        """The test must have used the volume, and left it sound."""
        if not self._volume:
            return []
        for words in (("check", self._volume.lun), ("rm", "-r", self._volume.url(str(folder)))):
            done = run("vmfsctl", *words, check=False)
            if done.returncode != 0:
                return [f"afterwards, vmfsctl {words[0]} failed: {done.stdout}{done.stderr}"]
        return []
