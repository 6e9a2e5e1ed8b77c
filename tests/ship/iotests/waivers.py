"""Reads waivers.toml: the tests that are left out, or compared only in part, and why."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Waiver:
    reason: str
    ignore: tuple[str, ...]  # patterns that are cut from both outputs; none excludes the test

    @property
    def excludes(self) -> bool:
        return not self.ignore

    def mask(self, text: str) -> str:
        for pattern in self.ignore:
            text = re.sub(pattern, "", text, flags=re.M)
        return text


def load_waivers() -> dict[tuple[str, str], Waiver]:
    """By suite and test."""
    entries = tomllib.loads(Path(__file__).with_name("waivers.toml").read_text())["waiver"]
    return {
        (suite, test): Waiver(" ".join(entry["reason"].split()), tuple(entry.get("ignore", ())))
        for entry in entries
        for suite in entry["suites"]
        for test in entry["tests"]
    }
