"""The command line of scripts/torture."""

import argparse
import collections
import random
import time
import traceback
from typing import Iterator, Sequence

from harness.lab import TARGETS, Lab
from harness.volume import FAST_HEARTBEAT_MS

from .rounds import ROUNDS, Torture

# Each stint has a new volume, and ends with the check that needs all members gone.
ROUNDS_IN_A_STINT = 2 * len(ROUNDS)


def schedule(names: Sequence[str], seed: int) -> Iterator[str]:
    """Every kind of round in a shuffled order, again and again."""
    order = random.Random(seed)
    while True:
        yield from order.sample(names, len(names))


def stint(kind: str, seed: int, names: Sequence[str], heartbeat_ms: int) -> bool:
    with Lab() as lab:
        try:
            torture = Torture(lab, kind, seed, heartbeat_ms)
            for name in names:
                start = time.monotonic()
                print(f"{kind:<6} seed {seed:<4} {name:<28}", end="", flush=True)
                torture.play(name)
                print(f"{time.monotonic() - start:5.1f} s")
            torture.finish()
        except Exception:
            print(f"FAILED\n{traceback.format_exc()}{lab.logs()}")
            return False
    return True


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/torture",
        description="Kills, freezes and cuts off QEMUs that write to a volume on real targets.",
        epilog="A seed fixes the failures and their pauses. The machine's timing is its own.",
    )
    parser.add_argument("--rounds", type=int, default=500, help="in all (default: 500)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--target", action="append", choices=TARGETS, help="default: all in turn")
    parser.add_argument("--only", action="append", choices=ROUNDS, help="default: every kind")
    parser.add_argument("--heartbeat-ms", type=int, default=FAST_HEARTBEAT_MS)
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")

    kinds = options.target or list(TARGETS)
    passed: collections.Counter[str] = collections.Counter()
    failed = 0
    for index, first in enumerate(range(0, options.rounds, ROUNDS_IN_A_STINT)):
        kind, seed = kinds[index % len(kinds)], options.seed + index
        order = schedule(options.only or list(ROUNDS), seed)
        names = [next(order) for _ in range(min(ROUNDS_IN_A_STINT, options.rounds - first))]
        if stint(kind, seed, names, options.heartbeat_ms):
            passed[kind] += len(names)
        else:
            failed += len(names)
            again = f"--target {kind} --seed {seed} --rounds {len(names)}"
            only = "".join(f" --only {name}" for name in options.only or [])
            print(f"Again: scripts/torture {again} --heartbeat-ms {options.heartbeat_ms}{only}")
    print(", ".join(f"{count} on {kind}" for kind, count in passed.items()))
    print(f"rounds: {passed.total()} passed, {failed} failed")
    return 1 if failed else 0
