"""The flash cache's writes and reads, beside no cache and beside the flash itself."""

import json
import os
import time
from functools import partial
from pathlib import Path
from typing import Sequence

from bench.flash.far_lun import (
    DISK_SIZE,
    REQUEST,
    SHAPES,
    STRIDE,
    FarLun,
    rate,
    shape_name,
    writing,
)
from harness.bench import Bench, benchmark
from harness.flash import cache_status, flash_hosts
from harness.paths import GiB, MiB
from harness.plot import Line, plot
from harness.process import run
from harness.qemu import Monitored, blockdev
from harness.volume import Volume


def plain_file(folder: Path, size: int) -> list[object]:
    """New and reserved, as a cache's log is."""
    path = folder / "plain"
    path.unlink(missing_ok=True)
    with path.open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, size)
        os.fsync(file.fileno())
    return ["-i", "native", "-f", "raw", path]


@benchmark("flash/burst")
def burst(bench: Bench) -> None:
    """It is short enough not to meet flow control. The peer's folder is in memory."""
    far = FarLun(bench.lab, in_memory=1)
    own, peer = far.hosts
    peer.serve()
    cached = partial(far.cached, own, policy="write-back", size=GiB, max_dirty=128 * MiB)
    for depth, fua in SHAPES:
        count = {1: 300, 16: 3000}[depth] if fua else 5000
        count *= 1 if bench.quick else 2
        flags = writing(fua)
        samples = bench.sample(
            {
                "write-back": lambda: rate(cached(), count, depth, *flags),
                "uncached": lambda: rate(cached(policy="uncached"), 60 * depth, depth, *flags),
                "direct": lambda: rate(plain_file(own.dir, DISK_SIZE), count, depth, *flags),
                "one peer": lambda: rate(cached(peers=1), count, depth, *flags),
            }
        )
        for first, second, target in [
            ("write-back", "uncached", {"at_least": 4.0}),
            ("write-back", "direct", {"at_least": 0.9}),
            ("one peer", "write-back", {"at_least": 0.8} if depth == 16 else {}),
        ]:
            title = f"{shape_name(depth, fua)}: {first} / {second}"
            bench.ratio(title, "IO/s", {name: samples[name] for name in (first, second)}, **target)


def completed_writes(vm: Monitored) -> int:
    (entry,) = vm.qmp("query-scsi-stats")
    wanted = ("latency", "write")
    return next(
        int(h["count"]) for h in entry["histograms"] if (h["metric"], h["direction"]) == wanted
    )


def follow_burst(bench: Bench, vm: Monitored, url: str, count: int, *flags: object) -> Line:
    """How many writes have completed, every 50 ms."""
    shape = ["-c", count, "-s", REQUEST, "-S", STRIDE, "-f", "raw"]
    before = completed_writes(vm)
    load = bench.lab.spawn("qemu-img", "bench", *shape, *flags, url)
    while completed_writes(vm) == before:
        load.require_running()
    start, points = time.monotonic(), [(0.0, 0.0)]
    while points[-1][1] < count:
        if load.status() not in (None, 0):
            load.require_running()
        time.sleep(0.05)
        points.append((time.monotonic() - start, completed_writes(vm) - before))
    load.wait()
    return points


def longest_gap(points: Line) -> float:
    moments = [0.0] + [now for (_, a), (now, b) in zip(points, points[1:]) if b > a]
    return max(b - a for a, b in zip(moments, moments[1:]))


def slope(points: Line) -> Line:
    return [(t1, (n1 - n0) / (t1 - t0)) for (t0, n0), (t1, n1) in zip(points, points[1:-1])]


@benchmark("flash/long-burst")
def long_burst(bench: Bench) -> None:
    """Four times the cache's size, over NBD so that it can be followed."""
    far = FarLun(bench.lab)

    def measure(policy: str, size: int, count: int, flags: list[object]) -> Line:
        vm = bench.lab.storage_daemon(
            *far.volume.blockdev("/disk"),
            *far.hosts[0].cache("disk", policy=policy, size=size),
            *blockdev(driver="scsi-stats", node_name="top", file="cache"),
        )
        points = follow_burst(bench, vm, vm.export("top"), count, *flags)
        vm.quit()
        return points

    for depth, fua in SHAPES:
        size = {1: 4, 16: 16 if bench.quick else 64}[depth] * MiB
        count, flags = 4 * size // REQUEST, ["-d", depth, *writing(fua)]
        # Without a cache the rate is steady, so the quick form measures a part of the burst.
        counts = {"write-back": count, "uncached": count // 4 if bench.quick else count}
        runs = [
            {policy: measure(policy, size, each, flags) for policy, each in counts.items()}
            for _ in range(1 if bench.quick else 3)
        ]
        rates = {name: [each[name][-1][1] / each[name][-1][0] for each in runs] for name in counts}
        bench.ratio(shape_name(depth, fua), "IO/s", rates, at_least=0.95)
        gap = max(longest_gap(each["write-back"]) for each in runs)
        bench.report("  longest time without a write", "s", [gap], at_most=1.0)
    lines = {name: slope(points) for name, points in runs[-1].items()}
    title = f"8 KiB FUA writes a second at depth 16, into a cache of {size // MiB} MiB"
    plot("flash-burst", title, lines)


@benchmark("flash/reads")
def warm_reads(bench: Bench) -> None:
    """The cache starts cold, so both sides get the rate of what a long run adds to a short one."""
    size = 4 * MiB
    volume = Volume.format(bench.lab.lun("file"))
    volume.create("/disk", size)
    (host,) = flash_hosts(bench.lab, 1)
    direct = plain_file(host.dir, size)
    for image in (volume.url("/disk"), direct[-1]):
        run("qemu-io", "-f", "raw", "-t", "none", "-c", f"write -P 1 0 {size}", image)
    cached = ["-f", "flash-cache", f"json:{json.dumps(host.options(volume.options('/disk')))}"]

    def warm_rate(image: Sequence[object], count: int, depth: int) -> float:
        short, long = (each / rate(image, each, depth, "-t", "none") for each in (count, 4 * count))
        return 3 * count / (long - short)

    for depth in (1, 16):
        count = {1: 4000, 16: 40_000}[depth]
        sides = {"cache": cached, "direct": direct}
        runs = {name: partial(warm_rate, image, count, depth) for name, image in sides.items()}
        bench.compare(f"8 KiB reads, depth {depth}", "IO/s", runs, at_least=0.9)

    vm = bench.lab.storage_daemon(*volume.blockdev("/disk"), *host.cache("disk", size=GiB))
    share = cache_status(vm)["index-bytes"] / GiB * 100
    bench.report("the index, of the cache's size", "%", [share], at_most=0.5)
