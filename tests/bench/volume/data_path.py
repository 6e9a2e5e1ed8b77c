"""A file on a volume beside QEMU's iscsi driver on a raw LUN of the same target."""

import json
import resource
from functools import partial
from itertools import product
from pathlib import Path
from typing import Callable

from harness.bench import Bench, benchmark, qemu_img_bench
from harness.lab import Lab
from harness.paths import GiB, KiB, MiB
from harness.plot import plot_ratios
from harness.process import HarnessError, run
from harness.qemu import blockdev, virtio_blk
from harness.targets import Lun
from harness.volume import Volume, status

DISK_SIZE = 128 * MiB


def volume_and_raw_lun(lab: Lab, kind: str) -> tuple[Volume, Lun]:
    """The volume's /disk and the raw LUN have the same size, and are written all over."""
    first, raw = lab.target(kind, [3 * DISK_SIZE, DISK_SIZE]).luns
    volume = Volume.format(first)
    for url in (volume.create("/disk", DISK_SIZE), raw):
        run("qemu-io", "-f", "raw", "-c", f"write -P 1 0 {DISK_SIZE}", url)
    return volume, raw


def cpu_seconds(work: Callable[[], object]) -> float:
    """Of the programs that `work` runs. The target is not among them."""

    def so_far() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = so_far()
    work()
    return so_far() - before


def file_and_its_bytes(lab: Lab, kind: str) -> dict[str, list[object]]:
    """A written file, and the same place through QEMU's iscsi driver, as arguments of qemu-img.

    A target's speed differs by up to a tenth from one of its LUNs to another.
    """
    volume = Volume.format(lab.lun(kind, 64 * GiB))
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
    images = file_and_its_bytes(bench.lab, kind)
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
        # A long stride that is prime to the disk's size visits every place, and none near the last.
        step = ["-S", size * (1 if order == "sequential" else 1237)]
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
        rates = bench.compare(title, "IO/s", sides, 5 if bench.quick else 15, at_least=0.98)
        bench.ratio("  CPU for each", "µs", costs, at_most=1.03)
        ratios[title] = [ours / peer for ours, peer in zip(*rates.values())]
    plot_ratios(f"throughput-{kind}", f"A file's rate over the raw LUN's, on {kind}", ratios)


for _kind in ("istgt", "tgt"):
    benchmark(f"volume/throughput/{_kind}")(partial(throughput, kind=_kind))


def whole_stack(bench: Bench, kind: str) -> None:
    """scsi-stats, an uncached flash-cache and a sparse VMDK on the volume."""
    volume, raw = volume_and_raw_lun(bench.lab, kind)
    run("qemu-img", "convert", "-f", "raw", "-O", "vmdk-chain", raw, volume.url("/disk.vmdk"))
    run("vmfsctl", "rm", volume.url("/disk"))
    disk = {
        "driver": "vmdk-chain",
        "file": {"driver": "vmfs-cluster", "lun": str(volume.lun), "path": "/disk.vmdk"},
    }
    cache = {"driver": "flash-cache", "file": disk, "policy": "uncached"}
    top = {"driver": "scsi-stats", "file": cache | {"dir": str(bench.lab.new_folder("flash"))}}
    images = {"four drivers": [f"json:{json.dumps(top)}"], "iscsi": ["-f", "raw", raw]}
    for write in (False, True):
        sides = {
            name: partial(qemu_img_bench, image, 10000, write=write)
            for name, image in images.items()
        }
        title = f"4 KiB {'writes' if write else 'reads'}, depth 16"
        bench.compare(title, "IO/s", sides, 5 if bench.quick else 15, at_least=0.9)


for _kind in ("istgt", "tgt"):
    benchmark(f"volume/whole-stack/{_kind}")(partial(whole_stack, kind=_kind))


@benchmark("volume/migration")
def migration(bench: Bench) -> None:
    """Downtime is from the source's STOP event to the destination's RESUME, while a guest writes.

    query-migrate's own figure would leave out the time that the destination takes to lock.
    """
    volume, raw = volume_and_raw_lun(bench.lab, "istgt")
    nodes = {
        "vmfs-cluster": volume.blockdev("/disk"),
        "iscsi": blockdev(raw.stock_options(), node_name="disk"),
    }
    guests = {name: bench.lab.guest(*node, *virtio_blk("disk")) for name, node in nodes.items()}
    loads = {name: guest.start_workload("/dev/vda") for name, guest in guests.items()}
    for guest in guests.values():
        guest.vm.qmp("stop")

    def downtime(name: str) -> float:
        guest = guests[name]
        source = guest.vm
        source.qmp("cont")
        loads[name].advance()
        source.qmp.events.clear()
        guest.migrate(downtime_limit=30)
        times = [source.qmp.event("STOP"), guest.vm.qmp.event("RESUME")]
        guest.vm.qmp("stop")
        stop, resume = (
            t["timestamp"]["seconds"] + t["timestamp"]["microseconds"] / 1e6 for t in times
        )
        return float(resume - stop) * 1000

    samples = bench.compare("downtime", "ms", {name: partial(downtime, name) for name in guests})
    extra = [ours - peer for ours, peer in zip(*samples.values())]
    bench.report("downtime beyond the raw LUN's", "ms", extra, at_most=50)


def resident_mib(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) / 1024


@benchmark("volume/mapping-memory")
def mapping_memory(bench: Bench) -> None:
    """Reads a thick file whose mappings do not fit in the cache, and watches the process grow."""
    size = (1 if bench.quick else 8) * 1024 * GiB
    cache_mib = 8 if bench.quick else 64
    volume = Volume.format(bench.lab.lun("file", size + 64 * GiB))
    volume.create("/disk", size, "thick")
    options = {"mapping_cache_size": cache_mib * MiB} if bench.quick else {}
    vm = bench.lab.qemu(*volume.blockdev("/disk", "disk", **options))
    vm.io("disk", "read 0 4k")
    before = resident_mib(vm.process.pid)
    step = 64 * MiB
    qemu_img_bench(["-S", step, "-f", "raw", vm.export("disk")], size // step)
    counters = status(vm)["counters"]
    if counters["mapping-cache-bytes"] < cache_mib * MiB / 2:
        raise HarnessError(f"the reads did not fill the cache: {counters}")
    title = f"process growth, {size >> 40} TiB read"
    bench.report(title, "MiB", [resident_mib(vm.process.pid) - before])
    cached = counters["mapping-cache-bytes"] / MiB
    bench.report("mappings in memory", "MiB", [cached], at_most=cache_mib)
