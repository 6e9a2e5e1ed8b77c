"""First writes to a thin file and to a snapshot, beside qcow2 on a raw LUN of the same target."""

from functools import partial
from typing import Callable

from harness.bench import Bench, benchmark, qemu_img_bench
from harness.paths import GiB, KiB, MiB
from harness.process import run
from harness.targets import Lun
from harness.volume import Volume

WRITES = 10000
STRIDE = 64 * KiB
DISK_SIZE = WRITES * STRIDE
BATCH = 16
FLUSHING = f"--flush-interval={BATCH}"


def allocate(lun: Lun) -> None:
    """Otherwise a side that writes to the same place in each round would meet a faster LUN."""
    count = f"count={lun.backing.stat().st_size // MiB}"
    run("dd", "if=/dev/zero", f"of={lun.backing}", "bs=1M", count, "conv=notrunc", timeout=600)


def rate(image: object, form: str, *flags: str) -> float:
    return qemu_img_bench(["-S", STRIDE, *flags, "-f", form, image], WRITES, write=True)


def blank_rate(image: object, form: str, *flags: str) -> float:
    run("qemu-img", "create", "-f", form, image, DISK_SIZE)
    return rate(image, form, *flags)


def raw_rate(lun: Lun, *flags: str) -> float:
    """The same writes without a format. A flush gets what any journal adds: a write and a flush."""
    seconds = 1 / rate(lun, "raw", *flags)
    if flags:
        commit = ["--flush-interval=1", "-f", "raw", lun]
        seconds += 1 / qemu_img_bench(commit, 2000, depth=1, write=True) / BATCH
    return 1 / seconds


def first_writes(bench: Bench, kind: str) -> None:
    sizes = [5 * GiB, DISK_SIZE, GiB, 64 * GiB, GiB]
    first, base, overlay, wide, sparse_lun = bench.lab.target(kind, sizes).luns
    for lun in (first, overlay):
        allocate(lun)
    volume = Volume.format(first)
    for url in (volume.create("/base", DISK_SIZE), base):
        run("qemu-io", "-f", "raw", "-c", f"write -P 1 0 {DISK_SIZE}", url)
    disk = volume.url("/disk")
    # Each member allocates in a part of the volume of its own, so each round meets new storage.
    sparse_disk = Volume.format(wide).url("/disk")

    def compare(title: str, ours: Callable[[], float], peer: Callable[[], float]) -> None:
        bench.compare(title, "IO/s", {"vmfs-cluster": ours, "qcow2": peer}, at_least=1.5)

    def snapshot() -> float:
        run("vmfsctl", "snapshot", "--force", volume.url("/base"), disk)
        return rate(disk, "raw")

    def qcow2_overlay() -> float:
        run("qemu-img", "create", "-f", "qcow2", "-b", base, "-F", "raw", overlay)
        return rate(overlay, "qcow2")

    def sparse_qcow2(*flags: str) -> float:
        run("fallocate", "--punch-hole", "--length", GiB, sparse_lun.backing)
        return blank_rate(sparse_lun, "qcow2", *flags)

    compare("first 4 KiB writes after a snapshot", snapshot, qcow2_overlay)
    flushes: dict[str, list[str]] = {"no flush": [], f"a flush after {BATCH}": [FLUSHING]}
    for title, flags in flushes.items():
        qcow2 = partial(blank_rate, overlay, "qcow2", *flags)
        compare(f"to a thin file, {title}", partial(blank_rate, disk, "raw", *flags), qcow2)
        limit = {"raw LUN": partial(raw_rate, base, *flags), "qcow2": qcow2}
        bench.compare("  the target's limit", "IO/s", limit)
        ours = partial(blank_rate, sparse_disk, "raw", *flags)
        compare("  on thin LUNs", ours, partial(sparse_qcow2, *flags))


for _kind in ("istgt", "tgt"):
    benchmark(f"volume/first-writes/{_kind}")(partial(first_writes, kind=_kind))
