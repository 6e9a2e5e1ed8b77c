"""What failures and disturbances cost."""

import os
import time
from contextlib import closing
from functools import partial

from harness.bench import Bench, benchmark, qemu_img_bench
from harness.initiator import Initiator
from harness.paths import MiB
from harness.process import run_failing
from harness.qemu import virtio_blk
from harness.volume import DEFAULT_HEARTBEAT_MS, Volume, status


def takeover(bench: Bench, kind: str) -> None:
    """From kill -9 until a QEMU that was started afterwards has read the disk."""
    heartbeat_ms = 600 if bench.quick else DEFAULT_HEARTBEAT_MS
    volume = Volume.format(bench.lab.lun(kind), heartbeat_ms=heartbeat_ms)
    volume.create("/disk", 64 * MiB)
    vm, seconds = bench.lab.qemu(*volume.blockdev("/disk")), []
    for turn in range(1, 2 if bench.quick else 4):
        vm.io("disk", f"write -f -P {turn} {turn * 8}M 4M")
        start = time.monotonic()
        vm.kill()
        vm = bench.lab.qemu(*volume.blockdev("/disk"))
        vm.io("disk", f"read -P {turn} {turn * 8}M 4k")
        seconds.append(time.monotonic() - start)
    samples = {"measured": seconds, "takeover time": [volume.takeover_seconds] * len(seconds)}
    bench.ratio("from kill -9 to the first read", "s", samples, at_most=1.1)


for _kind in ("istgt", "tgt"):
    benchmark(f"volume/takeover/{_kind}")(partial(takeover, kind=_kind))


@benchmark("volume/refusal")
def refusal(bench: Bench) -> None:
    """It ends at the owner's next heartbeat. Back to back, each but the first is the worst case."""
    volume = Volume.format(bench.lab.lun("istgt"))
    url = volume.create("/disk", MiB)
    bench.lab.qemu(*volume.blockdev("/disk"))

    def seconds() -> float:
        start = time.monotonic()
        assert "locked by" in run_failing("qemu-io", "-f", "raw", "-c", "write 0 4k", url)
        return time.monotonic() - start

    sides = {"measured": seconds, "one heartbeat": lambda: volume.heartbeat_ms / 1000}
    bench.compare("refusing a second writer", "s", sides, rounds=3, at_most=1.2)


@benchmark("volume/reservation-bursts")
def reservation_bursts(bench: Bench) -> None:
    """Another initiator holds the LUN for 5 ms of every 100. An I/O error would end the run."""
    lun = bench.lab.lun("tgt")
    volume = Volume.format(lun)
    url = volume.create("/disk", 64 * MiB, "zeroed")
    other = bench.lab.enter_context(closing(Initiator(lun)))
    count = int(qemu_img_bench(["-f", "raw", url], 2000) * (0.5 if bench.quick else 1.5))
    shares = []

    def disturbed(options: str) -> float:
        with other.bursts(hold=0.005, period=0.100) as share:
            rate = qemu_img_bench(["-f", "raw", f"vmfs:{lun}{options}#/disk"], count)
        shares.append(100 * share())
        return rate

    sides = {
        "undisturbed": partial(qemu_img_bench, ["-f", "raw", url], count),
        "adaptive": partial(disturbed, ""),
        "fixed 1 ms": partial(disturbed, "?fixed-retry-ms=1"),
        "fixed 50 ms": partial(disturbed, "?fixed-retry-ms=50"),
    }
    samples = bench.sample(sides)
    quiet = {"undisturbed": samples.pop("undisturbed")}
    bench.report("time for which the LUN was reserved", "%", shares, at_least=4.5)
    for name, rates in samples.items():
        target = {"at_least": 0.85} if name == "adaptive" else {}
        bench.ratio(f"4 KiB reads, {name} retries", "IO/s", {name: rates, **quiet}, **target)


@benchmark("volume/heavy-load")
def heavy_load(bench: Bench) -> None:
    """With default timing: a guest, deep queues of large writes, and four spinners a core."""
    lab, seconds = bench.lab, 17 if bench.quick else 120
    volumes = [Volume.format(lab.lun(kind, 512 * MiB)) for kind in ("istgt", "tgt")]
    volumes[0].create("/guest", 64 * MiB)
    guest = lab.guest(*volumes[0].blockdev("/guest"), *virtio_blk("disk"))
    load = guest.start_workload("/dev/vda", block=256 << 10)
    vms, writers = [guest.vm], []
    for volume in volumes:
        for number in range(3):
            volume.create(f"/disk{number}", 64 * MiB)
            vms.append(vm := lab.qemu(*volume.blockdev(f"/disk{number}")))
            writers.append(vm.export("disk"))
    flood = "qemu-img bench -f raw -w -d 64 -s 1M -c 1000000000 --flush-interval 64".split()
    busy = [lab.spawn(*flood, url) for url in writers]
    busy += [lab.spawn("sh", "-c", "while :; do :; done") for _ in range(4 * (os.cpu_count() or 1))]
    time.sleep(seconds)
    for process in busy:
        process.require_running()
    for process in busy:
        process.kill()
    load.finish()
    leases = [status(vm)["lease"] for vm in vms]
    lapses = sum(lease["lapses"] for lease in leases)
    bench.report(f"self-fences of {len(vms)} members in {seconds} s", "times", [lapses], at_most=0)
    slowest = max(lease["longest-renewal-ms"] for lease in leases)
    bench.report("slowest heartbeat", "ms", [slowest])
