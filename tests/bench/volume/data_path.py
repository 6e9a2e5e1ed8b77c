"""The whole stack and migration, beside a raw LUN of the same target; and the mappings' memory."""

import json
from functools import partial
from pathlib import Path

from harness.bench import RANDOM_STRIDE, Bench, benchmark, qemu_img_bench
from harness.lab import Lab
from harness.paths import GiB, KiB, MiB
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
    images: dict[str, list[object]] = {
        "four drivers": [f"json:{json.dumps(top)}"],
        "iscsi": ["-f", "raw", raw],
    }
    # Neighbours would be merged, and that would hide what the drivers cost.
    scattered = ["-S", 4 * KiB * RANDOM_STRIDE]
    for write in (False, True):
        sides = {
            name: partial(qemu_img_bench, [*scattered, *image], 10000, write=write)
            for name, image in images.items()
        }
        title = f"4 KiB random {'writes' if write else 'reads'}, depth 16"
        bench.compare(title, "IO/s", sides, 5 if bench.quick else 31, at_least=0.9)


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
