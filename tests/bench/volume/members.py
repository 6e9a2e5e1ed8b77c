"""Metadata work from many members at once: the VMFS paper's figures 10, 11 and 16, and scale."""

import itertools
import json
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

from harness.bench import Bench, benchmark, qemu_img_bench
from harness.paths import BUILD, GiB, MiB
from harness.plot import plot
from harness.process import run, run_json
from harness.qemu import Monitored
from harness.volume import Volume


@cache
def program() -> Path:
    target = "tests/bench/vmfs-members"
    run("ninja", "-C", BUILD / "core", target, timeout=1800)
    return BUILD / "core" / target


def trial(
    where: object, work: str, members: int, operations: int, mib: int, locking: str = "optimistic"
) -> dict[str, float]:
    return dict(run_json(program(), where, work, members, operations, mib, locking, timeout=1800))


@benchmark("members/create-and-delete")
def create_and_delete(bench: Bench) -> None:
    """Thick files of 1 GiB, under reservations as in the paper."""
    volume = Volume.format(bench.lab.lun("tgt", 256 * GiB), "--locking", "reserve")

    def latency(members: int, locking: str) -> float:
        operations = max((32 if bench.quick else 128) // members, 2)
        return trial(volume.lun, "churn", members, operations, 1024, locking)["ms"]

    lines: dict[str, list[tuple[float, float]]] = {"optimistic": [], "plain": []}
    for members in (1, 2, 4, 8, 16, 32):
        sides = {locking: partial(latency, members, locking) for locking in lines}
        for locking, samples in bench.compare(f"{members} members", "ms", sides).items():
            lines[locking].append((members, statistics.median(samples)))
    plot("create-and-delete", "Milliseconds to create and delete a file", lines, unit="members")


@benchmark("members/boot-storm")
def boot_storm(bench: Bench) -> None:
    """Eight members start VMs at once, on two volumes of one target."""
    luns = bench.lab.target("istgt", [256 * GiB] * 2).luns

    def latency(index: int, locking: str) -> float:
        Volume.format(luns[index], "--force", "--locking", locking)
        return trial(luns[index], "boot", 8, 8 if bench.quick else 64, 256)["ms"]

    sides = {mode: partial(latency, index, mode) for index, mode in enumerate(("reserve", "ats"))}
    bench.compare("starting a VM, 8 members", "ms", sides)


@benchmark("members/simulated")
def simulated(bench: Bench) -> None:
    for locking, counts in (("ats", (1, 32, 256, 2000)), ("reserve", (1, 32, 256))):
        for members in counts:
            found = trial(f"sim-{locking}", "churn", members, 2, 1024)
            bench.report(
                f"create and delete, {locking}, {members}", "commands", [found["commands"]]
            )


@benchmark("members/scale")
def scale(bench: Bench) -> None:
    """In the simulator, so that only our own time and memory count. Each run ends with a check."""

    def cost(shape: tuple[int, int, int], peaks: list[float], volumes: int = 1) -> float:
        """`shape` is members, files and MiB. Returns seconds, and adds the peak MiB to `peaks`."""
        words = [program(), "sim-ats", "fill", *shape, "optimistic", volumes]
        seconds, kib = run("/usr/bin/time", "-f", "%U %M", *words, timeout=1800).stderr.split()
        peaks.append(int(kib) / 1024)
        return float(seconds)

    shapes = {
        "file size": ((1, 1, 400 * 1024), (1, 1, 4000 * 1024)),
        "files": ((1, 1000, 1), (1, 10000, 1)),
        "members": ((100, 2, 1), (1000, 2, 1)),
        # From three quarters of the 2,048 slots, each that joins also looks for dead members.
        "members, crowded": ((200, 2, 1), (2000, 2, 1)),
    }
    for name, (usual, tenfold) in shapes.items():
        sizes = {"tenfold": tenfold, "usual": usual}
        peaks: dict[str, list[float]] = {side: [] for side in sizes}
        sides = {side: partial(cost, shape, peaks[side]) for side, shape in sizes.items()}
        rounds = 1 if bench.quick else 5
        bench.compare(f"time at ten times the {name}", "s", sides, rounds, at_most=10)
        if name.startswith("members"):
            # All these hosts share one processor's caches. So do those of ten separate volumes.
            apart = {"one": partial(cost, tenfold, []), "ten": partial(cost, usual, [], 10)}
            bench.compare("  beside as many on ten volumes", "s", apart, rounds, at_most=1)
        bench.ratio(f"memory at ten times the {name}", "MiB", peaks, at_most=10)


def churn(member: Monitored, volume: Volume, name: str, done: threading.Event) -> None:
    """Five files a second, so that the load is the same wherever it goes."""
    location = {"lun": str(volume.lun), "path": f"/{name}/new"}
    options = {
        "driver": "vmfs-cluster",
        "location": location,
        "size": 64 * MiB,
        "provision": "thick",
    }
    for due in itertools.count(time.monotonic(), 0.2):
        if done.wait(due - time.monotonic()):
            return
        member.qmp("blockdev-create", job_id="new", options=options)
        member.qmp.event("JOB_STATUS_CHANGE", status="concluded")
        (job,) = member.qmp("query-jobs")
        assert "error" not in job, json.dumps(job)
        member.qmp("job-dismiss", id="new")
        member.qmp.events.clear()
        member.qmp("vmfs-cluster-remove", node_name="disk", path=location["path"])


@benchmark("members/neighbours")
def neighbours(bench: Bench) -> None:
    """I/O to a file, while eight members create and delete files on its volume or on another."""
    volumes = [Volume.format(lun) for lun in bench.lab.target("istgt", [8 * GiB] * 2).luns]
    disk = volumes[0].create("/disk", 64 * MiB)
    volumes[0].io("/disk", "write -P 1 0 64M")
    names = [f"member{number}" for number in range(8)]

    def start(volume: Volume, name: str) -> Monitored:
        volume.create(f"/{name}/disk", MiB)
        return bench.lab.storage_daemon(*volume.blockdev(f"/{name}/disk"))

    members = {volume.lun: [start(volume, name) for name in names] for volume in volumes}

    def rate(volume: Volume) -> float:
        done = threading.Event()
        with ThreadPoolExecutor(len(names)) as threads:
            loops = [
                threads.submit(churn, member, volume, name, done)
                for member, name in zip(members[volume.lun], names)
            ]
            try:
                return qemu_img_bench(["-f", "raw", disk], 20000, write=True)
            finally:
                done.set()
                for loop in loops:
                    loop.result()

    sides = {"its volume": partial(rate, volumes[0]), "another LUN": partial(rate, volumes[1])}
    bench.compare(
        "4 KiB writes among 8 busy members", "IO/s", sides, 5 if bench.quick else 15, at_least=0.9
    )
