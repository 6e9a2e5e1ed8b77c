"""The manual's examples, for the tests that run them."""

import re
import shlex
import string

from harness.paths import ROOT


def blocks(page: str, language: str = "sh") -> list[str]:
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def example(page: str, *marks: str) -> str:
    """The one shell command of the page that has all the marks in it."""
    text = re.sub(r"\\\n|(?<=\|)\n", "", "".join(blocks(page)))
    found = [line for line in text.splitlines() if all(mark in line for mark in marks)]
    if len(found) != 1:
        raise LookupError(f"docs/{page} has {len(found)} commands with {marks}")
    return found[0]


def words(command: str, **variables: object) -> list[str]:
    return [string.Template(word).substitute(variables) for word in shlex.split(command)]
