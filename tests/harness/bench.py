"""The frame of scripts/bench. It loads every tests/bench/**/*.py, and runs what they declare.

    @benchmark("vmdk/first-writes")
    def first_writes(bench: Bench) -> None:
        count = 2000 if bench.quick else 10000
        ours, stock = ...                       # made with bench.lab
        bench.compare("4 KiB first writes", "IO/s", at_least=3.0, sides={
            "vmdk-chain": lambda: qemu_img_bench(ours, count, write=True),
            "stock vmdk": lambda: qemu_img_bench(stock, count, write=True),
        })
        bench.report("peak memory", "MiB", [peak], at_most=128)

Each side returns one measurement. The sides take turns, in an order that alternates, so that a
change in the machine's speed meets all alike. A row shows the medians, each with half its range as
a percentage, and the median of the rounds' ratios. The exit status is 1 if a target is missed.
"""

import argparse
import importlib
import json
import re
import statistics
import sys
import traceback
from pathlib import Path
from typing import Any, Callable, Mapping, Optional, Sequence

from .lab import Lab
from .paths import ROOT, KiB
from .process import HarnessError, run

Sides = Mapping[str, Callable[[], float]]

# A long stride that is prime to a disk's size visits every place, and none near the last.
RANDOM_STRIDE = 1237


def qemu_img_bench(
    image: Sequence[object], count: int, size: int = 4 * KiB, depth: int = 16, write: bool = False
) -> float:
    """Requests a second. `image` is the last arguments, such as ["-f", "raw", url]."""
    shape = ["-t", "none", "-c", count, "-s", size, "-d", depth]
    writing = ["-w", "--pattern", "165"] if write else []
    output = run("qemu-img", "bench", *shape, *writing, *image).stdout
    if not (seconds := re.search(r"completed in ([0-9.]+) seconds", output)):
        raise HarnessError(f"qemu-img bench printed no time:\n{output}")
    return count / float(seconds[1])


def _figure(samples: Sequence[float], unit: str) -> str:
    median = statistics.median(samples)
    text = f"{median:,.0f} {unit}" if abs(median) >= 100 else f"{median:.3g} {unit}"
    if len(samples) > 1 and median:
        text += f" ±{(max(samples) - min(samples)) / 2 / abs(median):.0%}"
    return text


class Bench:
    def __init__(self, name: str, lab: Lab, quick: bool) -> None:
        self.name, self.lab, self.quick = name, lab, quick
        self.rounds = 3 if quick else 9
        self.rows: list[dict[str, Any]] = []

    def sample(self, sides: Sides, rounds: Optional[int] = None) -> dict[str, list[float]]:
        """Measures the sides in turns, and prints nothing."""
        samples: dict[str, list[float]] = {name: [] for name in sides}
        for turn in range(rounds or self.rounds):
            for name in reversed(samples) if turn % 2 else samples:
                samples[name].append(sides[name]())
        return samples

    def compare(
        self, title: str, unit: str, sides: Sides, rounds: Optional[int] = None, **target: float
    ) -> dict[str, list[float]]:
        """A row for the first side over the second. `target` is at_least or at_most, or neither."""
        samples = self.sample(sides, rounds)
        self.ratio(title, unit, samples, **target)
        return samples

    def ratio(
        self, title: str, unit: str, samples: Mapping[str, Sequence[float]], **target: float
    ) -> None:
        """The row of compare(), from samples that are already taken."""
        ours, peer, *_ = samples.values()
        ratio = statistics.median(a / b for a, b in zip(ours, peer))
        figures = ", ".join(f"{name} {_figure(each, unit)}" for name, each in samples.items())
        self._row(title, f"{ratio:.3f}x  ({figures})", ratio, "x", dict(samples), **target)

    def report(self, title: str, unit: str, samples: Sequence[float], **target: float) -> None:
        """A row for a figure that is no ratio."""
        median = statistics.median(samples)
        self._row(title, _figure(samples, unit), median, f" {unit}", list(samples), **target)

    def _row(
        self,
        title: str,
        text: str,
        value: float,
        unit: str,
        samples: object,
        at_least: Optional[float] = None,
        at_most: Optional[float] = None,
    ) -> None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        bounds = {"at least": at_least, "at most": at_most}
        target = ", ".join(f"{k} {v:g}{unit}" for k, v in bounds.items() if v is not None)
        verdict = f"  [{target}: {'met' if met else 'MISSED'}]" if target else ""
        print(f"  {title:<40} {text}{verdict}", flush=True)
        row = {"benchmark": self.name, "title": title, "value": value, "unit": unit.strip()}
        self.rows.append(row | {"target": target, "met": met, "samples": samples})


Benchmark = Callable[[Bench], None]
_declared: dict[str, Benchmark] = {}


def benchmark(name: str) -> Callable[[Benchmark], Benchmark]:
    def declare(function: Benchmark) -> Benchmark:
        assert name not in _declared, f"two benchmarks are named {name}"
        _declared[name] = function
        return function

    return declare


def _discover() -> None:
    tests = ROOT / "tests"
    for path in sorted((tests / "bench").rglob("*.py")):
        importlib.import_module(".".join(path.relative_to(tests).with_suffix("").parts))


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Runs the benchmarks.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="only those that start with this")
    parser.add_argument("--quick", action="store_true", help="fewer and shorter runs")
    parser.add_argument("--list", action="store_true", help="print the names, and run nothing")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save every sample")
    options = parser.parse_args()
    _discover()
    for prefix in options.names:
        if not any(name.startswith(prefix) for name in _declared):
            parser.error(f"no benchmark's name starts with {prefix!r}; see --list")

    rows, broken = [], 0
    for name in _declared:
        if options.names and not name.startswith(tuple(options.names)):
            continue
        print(name, flush=True)
        if options.list:
            continue
        with Lab() as lab:
            bench = Bench(name, lab, options.quick)
            try:
                _declared[name](bench)
            except Exception:
                print(traceback.format_exc(), lab.logs(), file=sys.stderr)
                broken += 1
            rows += bench.rows
    if options.json:
        options.json.write_text(json.dumps(rows, indent=1) + "\n")
    missed = sum(not row["met"] for row in rows)
    if not options.list:
        print(f"{len(rows)} rows, {missed} targets missed, {broken} benchmarks could not run")
    return 1 if missed or broken else 0
