"""The disk that the manual's examples boot, and a guest that another program has started."""

import itertools
import socket
from pathlib import Path
from types import SimpleNamespace
from typing import cast

from harness.guest import Guest
from harness.guest_image import write_bootable_disk
from harness.lab import Lab
from harness.paths import MiB
from harness.process import PATIENCE, Process, run
from harness.qemu import Qemu
from harness.qmp import LineReader


def install_linux(lab: Lab, url: str, *options: object) -> None:
    image = lab.dir / "linux.img"
    write_bootable_disk(image, 128 * MiB)
    run("qemu-img", "convert", *options, "-f", "raw", "-O", "vmdk-chain", image, url)


class AttachedGuest(Guest):
    """Its shell and workload. `link` must have been connected before the guest first ran."""

    def __init__(self, link: socket.socket, owner: Process, console: Path) -> None:
        self.vm = cast(Qemu, SimpleNamespace(process=owner, console=console))
        self._seeds = itertools.count(1)
        self._lines = LineReader(link)
        self._reply("booting", PATIENCE)

    def reattach(self, link: socket.socket) -> None:
        self._lines.move_to(link)
