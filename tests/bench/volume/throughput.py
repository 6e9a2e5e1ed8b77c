"""A file's rate beside that of QEMU's iscsi driver, on the same bytes of the LUN."""

import json
import os
import resource
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Callable

from harness.bench import RANDOM_STRIDE, Bench, benchmark, qemu_img_bench
from harness.paths import GiB, KiB, MiB
from harness.plot import plot_ratios
from harness.process import HarnessError, run
from harness.targets import Lun
from harness.volume import Volume

DISK_SIZE = 128 * MiB


def cpu_seconds(work: Callable[[], object]) -> float:
    """Of the programs that `work` runs. The target is not among them."""

    def so_far() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = so_far()
    work()
    return so_far() - before


def file_and_its_bytes(lun: Lun) -> dict[str, list[object]]:
    """A written file, and the same place through QEMU's iscsi driver, as arguments of qemu-img.

    A target's speed differs by up to a tenth from one of its LUNs to another.
    """
    volume = Volume.format(lun)
    url = volume.create("/disk", DISK_SIZE, "thick")
    run("qemu-io", "-f", "raw", "-c", f"write -P 1 0 {DISK_SIZE}", url)
    listing = run("vmfsctl", "blocklist", url, input="release\n").stdout
    extent, *others = json.loads(listing.splitlines()[0])["extents"]
    if others:
        raise HarnessError(f"the file is not in one piece: {listing}")
    nodes = {
        "vmfs-cluster": {"file": volume.options("/disk"), "offset": extent["offset"]},
        "iscsi": {"file": volume.lun.stock_options(), "offset": extent["lun-offset"]},
    }
    return {
        name: ["-f", "raw", f"json:{json.dumps(node | {'size': DISK_SIZE})}"]
        for name, node in nodes.items()
    }


def throughput(bench: Bench, kind: str) -> None:
    images = file_and_its_bytes(bench.lab.lun(kind, 64 * GiB))
    ratios = {}
    starting = {
        name: min(
            cpu_seconds(partial(run, "qemu-img", "bench", "-c", 1, "-t", "none", *image))
            for _ in range(5)
        )
        for name, image in images.items()
    }
    shapes = product((4 * KiB, 64 * KiB), (False, True), ("sequential", "random"), (1, 16, 64))
    for size, write, order, depth in shapes:
        step = ["-S", size * (1 if order == "sequential" else RANDOM_STRIDE)]
        shape = partial(qemu_img_bench, size=size, depth=depth, write=write)
        # Many short turns follow this machine's moods better than a few long ones.
        count = int(shape([*step, *images["iscsi"]], 1000) * (0.12 if bench.quick else 0.2))
        costs: dict[str, list[float]] = {name: [] for name in images}

        def rate(name: str) -> float:
            rates: list[float] = []
            used = cpu_seconds(lambda: rates.append(shape([*step, *images[name]], count)))
            costs[name].append((used - starting[name]) / count * 1e6)
            return rates[0]

        title = f"{size // KiB} KiB {order} {'writes' if write else 'reads'}, depth {depth}"
        sides = {name: partial(rate, name) for name in images}
        rates = bench.compare(title, "IO/s", sides, 5 if bench.quick else 31, at_least=0.98)
        bench.ratio("  CPU for each", "µs", costs, at_most=1.03)
        ratios[title] = [ours / peer for ours, peer in zip(*rates.values())]
    plot_ratios(f"throughput-{kind}", f"A file's rate over the raw LUN's, on {kind}", ratios)


for _kind in ("istgt", "tgt"):
    benchmark(f"volume/throughput/{_kind}")(partial(throughput, kind=_kind))


@benchmark("volume/target-limit")
def target_limit(bench: Bench) -> None:
    """Short random requests in deep queues, with tgt on one core and QEMU on another."""
    target = bench.lab.target("tgt", [64 * GiB])
    images = file_and_its_bytes(target.luns[0])
    threads = list(Path(f"/proc/{target.process.pid}/task").iterdir())
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise HarnessError("this benchmark needs two cores")
    for thread in threads:
        os.sched_setaffinity(int(thread.name), cores[:1])
    os.sched_setaffinity(0, cores[1:2])
    bench.lab.callback(os.sched_setaffinity, 0, cores)

    def target_seconds() -> float:
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9

    def rate(name: str, depth: int, write: bool, busy: list[float]) -> float:
        start, before = time.monotonic(), target_seconds()
        image = ["-S", 4 * KiB * RANDOM_STRIDE, *images[name]]
        found = qemu_img_bench(image, 20000, depth=depth, write=write)
        busy.append(100 * (target_seconds() - before) / (time.monotonic() - start))
        return found

    for write, depth in product((False, True), (16, 64)):
        busy: dict[str, list[float]] = {name: [] for name in images}
        sides = {name: partial(rate, name, depth, write, busy[name]) for name in images}
        title = f"4 KiB random {'writes' if write else 'reads'}, depth {depth}"
        bench.compare(title, "IO/s", sides, 5 if bench.quick else 31, at_least=0.98)
        bench.ratio("  the target's core is busy", "%", busy)
