"""A volume behind a link that adds 2 ms to every round trip, and hosts that cache it."""

import json
import re
from pathlib import Path
from typing import Any, Sequence

from harness.flash import FlashHost, flash_hosts
from harness.lab import Lab
from harness.paths import KiB, MiB
from harness.process import HarnessError, free_port, run
from harness.volume import Volume

DISK_SIZE = 128 * MiB
REQUEST = 8 * KiB
# No request is the neighbour of the one before, so the destager can merge nothing.
STRIDE = 3 * REQUEST

# Each request's depth, and whether it is FUA.
SHAPES = [(1, False), (1, True), (16, False), (16, True)]


def shape_name(depth: int, fua: bool) -> str:
    return f"depth {depth}{', FUA' if fua else ''}"


class FarLun:
    def __init__(self, lab: Lab, in_memory: int = 0) -> None:
        self.near = Volume.format(lab.lun("istgt", 2 * DISK_SIZE + 64 * MiB))
        for path in ("/disk", "/other"):
            self.near.create(path, DISK_SIZE)
            self.near.io(path, f"write -P 1 0 {DISK_SIZE}")
        program, port = lab.dir / "delay", free_port()
        run("cc", "-O2", "-o", program, Path(__file__).with_name("delay.c"))
        upstream = self.near.lun.portal.split(":")[1]
        lab.spawn(program, port, upstream, 2000).wait_for_output("listening")
        self.volume = self.near.through(f"127.0.0.1:{port}")
        self.hosts = flash_hosts(lab, 2, self.volume.lun, in_memory)

    def cached(self, host: FlashHost, **options: Any) -> list[str]:
        """The last arguments of qemu-img."""
        node = host.options(self.volume.options("/disk"), **options)
        return ["-f", "flash-cache", f"json:{json.dumps(node)}"]


def rate(image: Sequence[object], count: int, depth: int, *flags: object) -> float:
    """Requests a second. The time that closing the image takes is not counted."""
    shape = ["-c", count, "-s", REQUEST, "-S", STRIDE, "-d", depth]
    done = run("qemu-img", "bench", *shape, *flags, *image)
    seconds = re.search(r"completed in ([0-9.]+) seconds", done.stdout)
    # A warning would mean that another policy was in force.
    if not seconds or done.stderr:
        raise HarnessError(f"qemu-img bench said:\n{done.stdout}{done.stderr}")
    return count / float(seconds[1])


def writing(fua: bool) -> list[str]:
    return ["-w", "--pattern", "165", "-t", "directsync" if fua else "none"]
