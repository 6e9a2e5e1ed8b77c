"""Runs QEMU's own iotests on our drivers, and its "auto" group on the patched programs."""

import argparse
import collections
import signal
import sys
import textwrap

from harness.lab import Lab

from .runner import Result, Runner
from .suites import SUITES, Suite
from .waivers import Waiver, load_waivers

Waivers = dict[tuple[str, str], Waiver]


def choose(word: str) -> tuple[Suite, dict[str, str]]:
    name, _, names = word.partition(":")
    if name not in SUITES:
        raise argparse.ArgumentTypeError(f"no suite '{name}'; there are: {' '.join(SUITES)}")
    tests = SUITES[name].tests()
    if names:
        if unknown := set(names.split(",")) - set(tests):
            raise argparse.ArgumentTypeError(f"{name} has no test '{min(unknown)}'")
        tests = {test: tests[test] for test in names.split(",")}
    if not tests:
        raise argparse.ArgumentTypeError(f"QEMU's source has no test for {name}")
    return SUITES[name], tests


def run_suite(suite: Suite, tests: dict[str, str], waivers: Waivers) -> collections.Counter[str]:
    counts: collections.Counter[str] = collections.Counter()
    with Lab() as lab:
        runner = Runner(suite, lab)
        for name, path in tests.items():
            waiver = waivers.get((suite.name, name))
            if waiver and waiver.excludes:
                result = Result("excluded", waiver.reason)
            else:
                result = runner.run(path, waiver)
                if waiver and result.status == "passed":
                    result = Result("passed in part", waiver.reason)
            counts[result.status] += 1
            detail = f": {result.detail}" if result.detail else ""
            if result.status == "failed":
                detail = "\n" + textwrap.indent(result.detail, "    ")
            print(f"{suite.name}:{name} {result.status}{detail}", flush=True)
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/iotests", description=__doc__)
    parser.add_argument("--list", action="store_true", help="name the tests and their waivers")
    parser.add_argument(
        "chosen", nargs="*", type=choose, metavar="SUITE[:TEST,...]", help=", ".join(SUITES)
    )
    options = parser.parse_args()
    chosen = options.chosen or [choose(name) for name in SUITES]
    waivers = load_waivers()
    if options.list:
        for suite, tests in chosen:
            for name in tests:
                waiver = waivers.get((suite.name, name))
                kind = "excluded" if waiver and waiver.excludes else "compared in part"
                print(f"{suite.name}:{name}" + (f" {kind}: {waiver.reason}" if waiver else ""))
        return 0

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        totals = [(suite.name, run_suite(suite, tests, waivers)) for suite, tests in chosen]
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
    statuses = ("passed", "passed in part", "failed", "skipped", "excluded")
    for name, counts in totals:
        print(f"{name}: " + ", ".join(f"{counts[status]} {status}" for status in statuses))
    return 1 if any(counts["failed"] for _, counts in totals) else 0
