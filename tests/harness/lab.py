"""A Lab owns scratch folders and processes, and removes them all when it closes.

    with Lab() as lab:                  # in a test, use the `lab` fixture
        lun = lab.lun("istgt")
        guest = lab.guest(*blockdev(lun.stock_options(), node_name="disk"), *virtio_blk("disk"))
        server = lab.spawn("qemu-nbd", "-k", lab.dir / "nbd", image)

`lab.dir` is on disk, with a path short enough for Unix sockets. `lab.memory_dir` is on tmpfs if
that has room: the targets sync their files at each FUA write, so LUNs are kept there.
"""

import contextlib
import itertools
import os
import shutil
import tempfile
from pathlib import Path
from typing import Mapping, Optional, Sequence

from .array import Array
from .guest import Guest
from .lio import Lio
from .paths import GiB, MiB
from .process import Process
from .proxy import Proxy
from .qemu import Qemu, StorageDaemon
from .targets import Istgt, Lun, Target, Tgt

TARGETS: dict[str, type[Target]] = {"istgt": Istgt, "tgt": Tgt, "lio": Lio}


def _roomy_tmpfs() -> Optional[str]:
    usable = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 3 * GiB
    return "/dev/shm" if usable else None


class Lab(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.dir = self._scratch(None)
        self.memory_dir = self._scratch(_roomy_tmpfs())
        self._numbers = itertools.count(1)

    def _scratch(self, parent: Optional[str]) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="vmfs-", dir=parent)))

    def new_folder(self, name: str) -> Path:
        folder = self.dir / f"{name}-{next(self._numbers)}"
        folder.mkdir()
        return folder

    def sparse_file(self, size: int) -> Path:
        path = self.memory_dir / f"image-{next(self._numbers)}"
        with path.open("wb") as file:
            file.truncate(size)
        return path

    def spawn(
        self, *words: object, log: Optional[Path] = None, env: Optional[Mapping[str, str]] = None
    ) -> Process:
        log = log or self.new_folder(Path(str(words[0])).name) / "output.log"
        process = Process(words, log, env)
        self.callback(process.kill)
        return process

    def target(
        self,
        kind: str,
        sizes: Sequence[int] = (256 * MiB,),
        images: Sequence[Path] = (),
        sector: int = 512,
        portals: int = 1,
        chap: Optional[tuple[str, str]] = None,
    ) -> Target:
        images = images or [self.sparse_file(size) for size in sizes]
        return TARGETS[kind](self.spawn, self.new_folder, images, sector, portals, chap)

    def lun(self, kind: str, size: int = 256 * MiB, sector: int = 512) -> Lun:
        """A blank LUN on a target of its own, or a plain file for the kind "file"."""
        if kind == "file":
            return Lun(self.sparse_file(size))
        return self.target(kind, [size], sector=sector).luns[0]

    def qemu(self, *arguments: object) -> Qemu:
        """An emulator that counts as running, but whose processor executes nothing."""
        return Qemu(self.spawn, self.new_folder, ["-accel", "qtest", "-m", "16", *arguments])

    def storage_daemon(self, *arguments: object) -> StorageDaemon:
        return StorageDaemon(self.spawn, self.new_folder, arguments)

    def guest(
        self, *arguments: object, memory_mib: int = 160, cpus: int = 1, from_disk: bool = False
    ) -> Guest:
        """Boots Linux, and returns once its shell answers and its disks are there."""
        return Guest(self.spawn, self.new_folder, arguments, memory_mib, cpus, from_disk)

    def proxy(self, portal: str) -> Proxy:
        return self.enter_context(contextlib.closing(Proxy(portal)))

    def array(self, target: Optional[Target], portals: int = 0, one_group: bool = False) -> Array:
        """In front of a target, or of `lun.target`. By default it has as many portals."""
        assert target is not None
        array = Array(target, portals or len(target.portals), one_group)
        return self.enter_context(contextlib.closing(array))

    def logs(self) -> str:
        """The end of everything that the lab's processes have printed."""
        parts = []
        for path in sorted(self.dir.glob("*/*.log")):
            if text := path.read_text(errors="replace").strip():
                parts.append(f"--- {path.relative_to(self.dir)}\n{text[-3000:]}")
        return "\n".join(parts)
