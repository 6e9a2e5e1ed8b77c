"""vmdk-chain beside QEMU's own vmdk and qcow2 drivers, on local files."""

import json
import time
from functools import partial
from pathlib import Path
from typing import Callable

from harness.bench import Bench, benchmark, qemu_img_bench
from harness.paths import KiB, MiB
from harness.process import run

OURS = "vmdk-chain"
GRAIN = 64 * KiB
DELTAS = 255


def small_requests(bench: Bench, aio: str) -> None:
    """One request of 4 KiB in each grain, with direct I/O, 16 at a time."""
    grains = 2000 if bench.quick else 10000
    drivers = [OURS, "vmdk", "qcow2", "raw"]

    def measure(driver: str, passes: int, write: bool) -> float:
        image = ["-i", aio, "-S", GRAIN, "-f", driver, bench.lab.dir / driver]
        return qemu_img_bench(image, passes * grains, write=write)

    def first_writes(driver: str) -> float:
        run("qemu-img", "create", "-f", driver, bench.lab.dir / driver, grains * GRAIN)
        return measure(driver, 1, True)

    def again(driver: str, write: bool) -> float:
        # All sides run for about as long, so that none is judged by its first milliseconds.
        return measure(driver, 3 if driver == "vmdk" else 9, write)

    works: dict[str, Callable[[str], float]] = {
        "first writes": first_writes,
        "rewrites": partial(again, write=True),
        "reads": partial(again, write=False),
    }
    for title, work in works.items():
        samples = bench.sample({driver: partial(work, driver) for driver in drivers})
        for peer, goal in [("vmdk", 3.0), ("qcow2", 0.9)]:
            pair = {OURS: samples[OURS], peer: samples[peer]}
            bench.ratio(f"4 KiB {title}, beside {peer}", "IO/s", pair, at_least=goal)
        # No format can be faster than none.
        bench.ratio("  raw, beside vmdk", "IO/s", {name: samples[name] for name in ("raw", "vmdk")})


for mode in ("threads", "native"):
    benchmark(f"vmdk/small-requests/aio-{mode}")(partial(small_requests, aio=mode))


def write_binaries(path: Path, size: int) -> None:
    with path.open("wb") as image:
        for file in sorted(Path("/usr/bin").iterdir()):
            if image.tell() < size and file.is_file() and not file.is_symlink():
                image.write(file.read_bytes())
        image.truncate(min(size, image.tell() // GRAIN * GRAIN))


@benchmark("vmdk/export")
def export(bench: Bench) -> None:
    raw = bench.lab.dir / "binaries"
    write_binaries(raw, (48 if bench.quick else 256) * MiB)

    def convert(driver: str) -> float:
        target = ["-O", driver, "-o", "subformat=streamOptimized", raw, bench.lab.dir / driver]
        start = time.monotonic()
        run("qemu-img", "convert", "-f", "raw", *target)
        return raw.stat().st_size / MiB / (time.monotonic() - start)

    sides = {driver: partial(convert, driver) for driver in (OURS, "vmdk")}
    bench.compare("export to streamOptimized", "MiB/s", sides, rounds=3, at_least=3.0)
    run("qemu-img", "compare", "-f", "vmdk", "-F", "raw", bench.lab.dir / OURS, raw)
    sizes = {driver: [(bench.lab.dir / driver).stat().st_size / MiB] for driver in sides}
    bench.ratio("size of the export", "MiB", sizes, at_most=1.05)


def write_chain(folder: Path, deltas: int, grains: int) -> Path:
    """The deltas share the grains out in turn. Returns the top one."""
    folder.mkdir()
    top = folder / "0.vmdk"
    run("qemu-img", "create", "-f", OURS, top, grains * GRAIN)
    for number in range(deltas):
        parent, top = top, folder / f"{number + 1}.vmdk"
        run("qemu-img", "create", "-f", OURS, "-u", "-b", parent, "-F", OURS, top, grains * GRAIN)
        alone = {"driver": OURS, "backing": None, "file": {"driver": "file", "filename": str(top)}}
        writes = [f"write -P 165 {at * GRAIN} {GRAIN}\n" for at in range(number, grains, deltas)]
        run("qemu-io", f"json:{json.dumps(alone)}", input="".join(writes))
    return top


@benchmark("vmdk/long-chain")
def long_chain(bench: Bench) -> None:
    """The files are in memory, so that no disk hides the cost of finding a grain."""
    grains = 8 * DELTAS
    scattering = 100_003 * 4 * KiB  # a prime step visits every block, far from the one before
    count = 100_000 if bench.quick else 500_000
    sides = {}
    for deltas in (DELTAS, 1):
        top = write_chain(bench.lab.memory_dir / str(deltas), deltas, grains)
        image = ["-t", "writeback", "-S", scattering, "-f", OURS, top]
        sides[f"through {deltas}"] = partial(qemu_img_bench, image, count)
    bench.compare("warm random reads through deltas", "IO/s", sides, at_least=0.8)
