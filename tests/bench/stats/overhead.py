"""What collecting costs: time and instructions for each request, throughput and memory."""

import json
import re
import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from harness.bench import Bench, benchmark, qemu_img_bench
from harness.paths import GiB, KiB, MiB
from harness.process import command_line, run
from harness.qmp import Json

NULL: Json = {"driver": "null-co", "size": 4 * GiB}


def stacks(below: Json) -> dict[str, list[str]]:
    """QEMU's raw driver only passes requests on, so it stands for an empty filter."""
    tops: dict[str, Json] = {
        "collecting": {"driver": "scsi-stats"},
        "empty filter": {"driver": "raw"},
        "never on": {"driver": "scsi-stats", "enabled": False},
    }
    graphs = {name: top | {"file": below} for name, top in tops.items()} | {"no filter": below}
    return {name: ["json:" + json.dumps(graph)] for name, graph in graphs.items()}


def nanoseconds(image: list[str], count: int) -> float:
    return 1e9 / qemu_img_bench(image, count)


def instructions(bench: Bench, image: list[str], count: int) -> int:
    """Counted by valgrind, since a virtual machine may have no performance counters."""
    tool = ["--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={bench.lab.dir}/%p"]
    program = command_line(["qemu-img", "bench", "-c", count, "-d", 16, *image])
    found = re.search(r"I +refs: +([0-9,]+)", run("valgrind", *tool, *program).stderr)
    assert found
    return int(found[1].replace(",", ""))


@benchmark("stats/cost")
def cost(bench: Bench) -> None:
    images = stacks(NULL)
    count, rounds = (200_000, 9) if bench.quick else (500_000, 31)
    names = ("collecting", "empty filter", "no filter")
    sides = {name: partial(nanoseconds, images[name], count) for name in names}
    times = bench.compare("4 KiB read over null-co", "ns", sides, rounds)
    # Noise only ever adds time, and is larger than the difference, so the fastest runs count.
    best = {name: statistics.mean(sorted(times[name])[: rounds // 4]) for name in names}
    added = best["collecting"] - best["empty filter"]
    bench.report("time over an empty filter", "ns", [added], at_most=100)

    images = stacks(bench.lab.lun("istgt").stock_options())
    count = 10_000 if bench.quick else 100_000
    sides = {
        name: partial(qemu_img_bench, images[name], count) for name in ("collecting", "no filter")
    }
    rates = bench.compare("4 KiB reads on iSCSI", "IO/s", sides, rounds)
    # That ratio's noise is above 1%. This is the loss if all added time holds up the queue.
    share = (best["collecting"] - best["no filter"]) * statistics.median(rates["no filter"]) / 1e9
    bench.report("the whole filter's share of that", "%", [100 * share], at_most=1)


@benchmark("stats/instructions")
def instructions_per_request(bench: Bench) -> None:
    def per_request(name: str, few: int, many: int) -> list[float]:
        """The difference leaves out the start, and the curve's first dense samples."""
        image = stacks(NULL)[name]
        with ThreadPoolExecutor() as pool:
            short, long = pool.map(partial(instructions, bench, image), (few, many))
        return [(long - short) / (many - few)]

    counts = {"collecting": per_request("collecting", 200_000, 300_000)}
    counts |= {name: per_request(name, 1000, 21_000) for name in ("empty filter", "never on")}
    bench.ratio("4 KiB read over null-co", "instr", counts)
    added = counts["collecting"][0] - counts["empty filter"][0]
    bench.report("instructions over an empty filter", "instr", [added])


@benchmark("stats/memory")
def memory(bench: Bench) -> None:
    nodes = 100

    def kib_per_node(top: Json) -> float:
        vm = bench.lab.qemu()

        def resident() -> int:
            rollup = Path(f"/proc/{vm.process.pid}/smaps_rollup").read_text()
            return int(rollup.split("Anonymous:")[1].split()[0])

        before = resident()
        for number in range(nodes):
            vm.qmp("blockdev-add", top | {"node-name": f"n{number}", "file": NULL})
            vm.io(f"n{number}", "read 0 64k")
        used = (resident() - before) / nodes
        vm.kill()
        return used

    empty = kib_per_node({"driver": "raw"})
    collecting = kib_per_node({"driver": "scsi-stats"}) - empty
    never_on = kib_per_node({"driver": "scsi-stats", "enabled": False}) - empty
    bench.report("a disk, over an empty filter", "KiB", [collecting], at_most=MiB // KiB)
    bench.report("the same, never on", "KiB", [never_on], at_most=1)
