"""Copying a large file out of a VMware volume, and the memory that it takes."""

import json
import os
import random
import time
from pathlib import Path
from typing import Callable

from harness.bench import Bench, benchmark
from harness.paths import GiB, MiB
from harness.process import command_line, run
from system.esxi import vmware


def full_volume(bench: Bench, size: int) -> vmware.Volume:
    """A VMFS-6 volume whose one file has no holes, and is mapped by pointer blocks."""
    image = bench.lab.sparse_file(0)
    block = random.Random(1).randbytes(MiB)
    with image.open("wb") as file:
        file.writelines([block] * (size // MiB))
    volume = vmware.build(bench.lab, {"/disk": {"source": image}}, sizes=[size + 256 * MiB])
    image.unlink()
    return volume


def rate(size: int, output: Path, *words: object) -> Callable[[], float]:
    def measure() -> float:
        # A virtual machine's free memory goes back to its host in seconds, and is slow to return.
        run("fallocate", "--length", size, output)
        output.unlink()
        start = time.monotonic()
        run(*words)
        seconds = time.monotonic() - start
        output.unlink(missing_ok=True)
        return size / MiB / seconds

    return measure


@benchmark("vmware/copy-out")
def copy_out(bench: Bench) -> None:
    size = 512 * MiB if bench.quick else GiB
    volume = full_volume(bench, size)
    lun = bench.lab.target("tgt", images=volume.luns).luns[0]
    url, copy = f"vmfs:{lun}#/disk", bench.lab.memory_dir / "copy"
    # As many of the LUN's bytes, from where the file's blocks lie, through QEMU's own driver.
    part = {"driver": "raw", "offset": 32 * MiB, "size": size, "file": lun.stock_options()}
    stretch = "json:" + json.dumps(part)

    read = ["qemu-img", "bench", "-t", "none", "-d", 16, "-s", MiB, "-c", size // MiB]
    convert = ["qemu-img", "convert", "-T", "none", "-W", "-m", 16, stretch, copy]
    sides = {
        "vmfs-cluster": rate(size, copy, *read, "-f", "raw", url),
        "raw LUN": rate(size, copy, *read, stretch),
        "vmfsctl cp": rate(size, copy, "vmfsctl", "cp", url, copy),
        "qemu-img convert": rate(size, copy, *convert),
    }
    samples = bench.sample(sides, rounds=5 if bench.quick else 15)
    for title, ours, peer, goal in [
        ("reading a file over iSCSI", "vmfs-cluster", "raw LUN", 0.9),
        ("copying it out, beside reading the LUN", "vmfsctl cp", "raw LUN", 0.9),
        ("copying it out, beside copying the LUN", "vmfsctl cp", "qemu-img convert", 0.9),
    ]:
        bench.ratio(title, "MiB/s", {ours: samples[ours], peer: samples[peer]}, at_least=goal)

    if not vmware.can_mount():
        print("  NOT RUN: the comparison with vmfs6-fuse needs /dev/fuse")
        return

    def through_fuse() -> float:
        # A new mount each time, or the kernel would serve the file from its cache.
        with vmware.mounted_by_debian(bench.lab, volume.luns, 6) as folder:
            return rate(size, copy, "cp", folder / "disk", copy)()

    from_image = rate(size, copy, "vmfsctl", "cp", volume.url("/disk"), copy)
    sides = {"vmfsctl cp": from_image, "vmfs6-fuse": through_fuse}
    bench.compare("copying it out of an image", "MiB/s", sides, at_least=1.0)


@benchmark("vmware/memory")
def memory(bench: Bench) -> None:
    """A 62 TiB file on a 64 TiB volume, with more pointer blocks than the cache holds."""
    size = 62 * 1024 * GiB
    image = vmware.image_with(bench.lab, size, range(0, size, 64 * GiB), 512)
    files = {"/vm/disk": {"source": image}}
    for version in (5, 6):
        volume = vmware.build(bench.lab, files, version, [64 * 1024 * GiB])
        for command, path in [("cp", "/vm/disk"), ("import", "/vm")]:
            copy = bench.lab.memory_dir / "copy"
            words = command_line(["vmfsctl", command, volume.url(path), copy])
            peak = int(run("/usr/bin/time", "-f", "%M", *words).stderr.split()[-1]) / 1024
            bench.report(f"{command} of 62 TiB from VMFS-{version}", "MiB", [peak], at_most=128)
            run("rm", "-r", os.fspath(copy))
