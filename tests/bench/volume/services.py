"""Snapshots, the data mover and thick files, each beside its peer on the same target."""

import itertools
import time
from functools import partial

from harness.bench import Bench, benchmark, qemu_img_bench
from harness.lio import Lio
from harness.paths import BIN, GiB, KiB, MiB
from harness.process import run
from harness.volume import Volume

_numbers = itertools.count()


def milliseconds(*words: object) -> float:
    start = time.perf_counter()
    run(*words)
    return (time.perf_counter() - start) * 1000


@benchmark("services/snapshot-time")
def snapshot_time(bench: Bench) -> None:
    """Over QMP, so that neither side pays for starting a process and logging in."""
    volume = Volume.format(bench.lab.lun("tgt", 110 * GiB))
    sizes = {"100 GiB": 100 * GiB, "1 GiB": GiB}
    for size in sizes.values():
        volume.create(f"/{size}", size, "thick")
    nodes = [volume.blockdev(f"/{size}", f"disk{size}") for size in sizes.values()]
    vm = bench.lab.qemu(*itertools.chain(*nodes))

    def snapshot(size: int) -> float:
        wanted = {"node-name": f"disk{size}", "path": f"/snapshot{next(_numbers)}"}
        start = time.perf_counter()
        vm.qmp("vmfs-cluster-snapshot", snapshots=[wanted])
        return (time.perf_counter() - start) * 1000

    sides = {name: partial(snapshot, size) for name, size in sizes.items()}
    bench.compare("snapshot of a fully allocated file", "ms", sides, 15, at_most=3)


@benchmark("services/reads-after-snapshots")
def reads_after_snapshots(bench: Bench) -> None:
    """Both files get the same writes; one is snapshotted between them."""
    size = 64 * MiB
    volume = Volume.format(bench.lab.lun("tgt", GiB))
    for name in ("many", "none"):
        volume.create(f"/{name}", size)
        volume.io(f"/{name}", f"write -P 1 0 {size}")
    vm = bench.lab.qemu(*volume.blockdev("/many", "many"), *volume.blockdev("/none", "none"))
    for number in range(100):
        vm.qmp("vmfs-cluster-snapshot", snapshots=[{"node-name": "many", "path": f"/{number}"}])
        for name, step in itertools.product(("many", "none"), range(3)):
            vm.io(name, f"write -P 2 {(number * 3 + step) * 1237 * 4 * KiB % size} 4k")
    vm.quit()
    count = 5000 if bench.quick else 16000
    sides = {
        title: partial(qemu_img_bench, ["-f", "raw", volume.url(path)], count)
        for title, path in (("after 100", "/many"), ("after none", "/none"))
    }
    bench.compare(
        "4 KiB reads after snapshots", "IO/s", sides, 9 if bench.quick else 21, at_least=0.95
    )


def copy_rate(volume: Volume, size: int, *flags: object) -> float:
    copy = volume.url("/copy")
    taken = milliseconds("vmfsctl", "cp", *flags, volume.url("/source"), copy)
    run("vmfsctl", "rm", copy)
    return size / MiB / taken * 1000


def volume_with_source(volume: Volume, size: int) -> Volume:
    volume.create("/source", size)
    volume.io("/source", f"write -P 1 0 {size}")
    return volume


@benchmark("services/pipelined-copy")
def pipelined_copy(bench: Bench) -> None:
    size = (256 if bench.quick else 512) * MiB
    volume = volume_with_source(Volume.format(bench.lab.lun("istgt", 2 * GiB)), size)
    proxy = bench.lab.proxy(volume.lun.portal)
    proxy.delay(0.001)
    far = volume.through(proxy.portal)
    sides = {
        "pipelined": partial(copy_rate, far, size),
        "one at a time": partial(copy_rate, far, size, "--depth", 1),
    }
    bench.compare("copy, with 1 ms of delay", "MiB/s", sides, at_least=2)
    peak = run(
        "/usr/bin/time",
        "-f",
        "%M",
        "--",
        BIN / "vmfsctl",
        "cp",
        far.url("/source"),
        far.url("/copy"),
    )
    bench.report("peak memory of the whole process", "MiB", [int(peak.stderr) / KiB], at_most=64)


@benchmark("services/extended-copy")
def extended_copy(bench: Bench) -> None:
    size = (96 if bench.quick else 256) * MiB
    target = bench.lab.target("lio", [GiB])
    assert isinstance(target, Lio)
    guest = target.guest
    volume = volume_with_source(Volume.format(target.luns[0]), size)

    def wire_bytes() -> int:
        counters = guest.sh("cat /sys/class/net/eth0/statistics/[rt]x_bytes")
        return sum(map(int, counters.split()))

    sides = {
        "EXTENDED COPY": partial(copy_rate, volume, size),
        "plain": partial(copy_rate, volume, size, "--no-offload"),
    }
    bench.compare("copy on LIO", "MiB/s", sides, 3, at_least=3)
    before = wire_bytes()
    run("vmfsctl", "cp", volume.url("/source"), volume.url("/copy"))
    bench.report(
        "bytes on the wire, of the file's", "%", [(wire_bytes() - before) / size * 100], at_most=1
    )


@benchmark("services/thick-file")
def thick_file(bench: Bench) -> None:
    first, raw = bench.lab.target("tgt", [110 * GiB] * 2).luns
    volume = Volume.format(first)

    def ours() -> float:
        taken = milliseconds(
            "vmfsctl", "create", "--provision", "thick", volume.url("/disk"), "100G"
        )
        run("vmfsctl", "rm", volume.url("/disk"))
        return 1000 / taken

    def qcow2() -> float:
        return 1000 / milliseconds(
            "qemu-img", "create", "-f", "qcow2", "-o", "preallocation=metadata", raw, "100G"
        )

    bench.compare(
        "creating a 100 GiB thick file", "files/s", {"thick": ours, "qcow2": qcow2}, at_least=1
    )
