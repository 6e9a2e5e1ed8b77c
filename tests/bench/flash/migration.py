"""Live migration with the flash cache."""

import time
from functools import partial

from bench.flash.far_lun import REQUEST, STRIDE, FarLun, rate
from harness.bench import Bench, benchmark
from harness.flash import cache_status, wait_for_policy
from harness.paths import MiB
from harness.plot import plot
from harness.qemu import migrate, virtio_blk


@benchmark("flash/migration")
def downtime(bench: Bench) -> None:
    """From the source's STOP event to the destination's RESUME, while a guest writes."""
    far = FarLun(bench.lab)
    folders = [str(host.dir) for host in far.hosts]
    paths = {"write-back": "/disk", "uncached": "/other"}
    guests, loads = {}, {}
    for policy, path in paths.items():
        cache = far.hosts[0].cache("disk", policy=policy, size=256 * MiB)
        guests[policy] = bench.lab.guest(*far.volume.blockdev(path), *cache, *virtio_blk("cache"))
        loads[policy] = guests[policy].start_workload("/dev/vda")
        guests[policy].vm.qmp("stop")

    def move(policy: str) -> float:
        guest = guests[policy]
        source = guest.vm
        source.qmp("cont")
        wait_for_policy(source, policy)
        loads[policy].advance()
        source.qmp.events.clear()
        here, there = sorted(folders, key=lambda folder: folder not in str(source.arguments))
        guest.migrate(source.successor({here: there}), downtime_limit=30)
        stamps = [source.qmp.event("STOP")["timestamp"], guest.vm.qmp.event("RESUME")["timestamp"]]
        guest.vm.qmp("stop")
        stop, resume = (each["seconds"] * 1e3 + each["microseconds"] / 1e3 for each in stamps)
        return float(resume - stop)

    samples = bench.compare("downtime", "ms", {policy: partial(move, policy) for policy in paths})
    extra = [ours - peer for ours, peer in zip(*samples.values())]
    bench.report("downtime beyond uncached", "ms", extra, at_most=100)


@benchmark("flash/remote-reads")
def remote_reads(bench: Bench) -> None:
    """Passes over one working set: cold, warm, and then on another host."""
    far = FarLun(bench.lab)
    far.hosts[0].serve()
    parts, each = (8, 100) if bench.quick else (20, 100)
    nodes = [[*far.volume.blockdev("/disk"), *host.cache("disk")] for host in far.hosts]
    source, target = bench.lab.qemu(*nodes[0]), bench.lab.qemu(*nodes[1], "-incoming", "defer")
    urls = [source.export("cache"), target.export("cache")]
    start = time.monotonic()
    line: list[tuple[float, float]] = []

    def one_pass(url: str) -> list[float]:
        for part in range(parts):
            speed = rate(["-f", "raw", url], each, 1, "-o", part * each * STRIDE)
            line.append((time.monotonic() - start, 1000 / speed))
        return [latency for _, latency in line[-parts:]]

    cold = one_pass(urls[0])
    for _ in range(4):
        one_pass(urls[0])
    marks = {"migration": time.monotonic() - start}
    migrate(source, target)
    source.quit()
    remote = one_pass(urls[1])
    for _ in range(4):
        one_pass(urls[1])
    bench.ratio("a miss after migration / from the LUN", "ms", {"remote": remote, "LUN": cold})
    hits = cache_status(target)["counters"]["remote-hits"] * 4096 / (parts * each * REQUEST)
    bench.report("misses that the old host served", "%", [hits * 100])
    plot("flash-migration", "Milliseconds for an 8 KiB read", {"write-through": line}, marks)
