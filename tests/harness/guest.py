"""A real Linux guest: Debian's cloud kernel, a busybox shell, virtio-blk, virtio-scsi and ext4.

    guest = lab.guest(*blockdev(...), *virtio_blk("disk"))
    guest.sh("dd if=/dev/vda bs=4k count=1 | md5sum")
    guest.pattern("/dev/vda", "two-stream", count=500)

    guest.make_ext4("/dev/vda")                 # mounted on /mnt
    load = guest.start_workload("/mnt/data", size=16 * MiB)
    load.advance()                              # waits for more flushed writes
    guest.migrate()                             # guest.vm is now another QEMU
    load.finish()                               # stops, and checks every block
    load.check(another_guest)                   # or load.check_file(path), on the host

The kernel boots from the host, in a few seconds. With from_disk=True it boots from the first disk,
which guest_image.write_bootable_disk() made, and has its root there. KVM is used if VMFS_ACCEL=kvm.
"""

import itertools
import os
import shlex
import time
from pathlib import Path
from typing import Any, Optional, Sequence

from . import guest_image
from .paths import KiB, MiB
from .process import PATIENCE, HarnessError, run, wait_for
from .qemu import NewFolder, Qemu, Spawn, migrate
from .qmp import Json, LineReader


class Guest:
    def __init__(
        self,
        spawn: Spawn,
        new_folder: NewFolder,
        arguments: Sequence[object],
        memory_mib: int,
        cpus: int,
        from_disk: bool = False,
        initramfs: Optional[Path] = None,
    ) -> None:
        words = [
            *("-accel", os.environ.get("VMFS_ACCEL", "tcg"), "-m", memory_mib, "-smp", cpus),
            *("-no-reboot", *arguments),
        ]
        if not from_disk:
            initramfs = initramfs or guest_image.initramfs()
            words += ["-kernel", guest_image.kernel(), "-initrd", initramfs]
            words += ["-append", guest_image.KERNEL_OPTIONS]
        # Paused until we listen, or its first line would be lost.
        self.vm = Qemu(spawn, new_folder, [*words, "-S"])
        self.vm.arguments = words
        self._seeds = itertools.count(1)
        self._lines = LineReader(self.vm.process.connect(self.vm.serial))
        self.vm.qmp("cont")
        self._reply("booting", PATIENCE)

    def sh(self, script: str, check: bool = True, timeout: float = PATIENCE) -> str:
        """Runs a script under `set -e`, and returns its output and errors, stripped."""
        line = f"set -e\n{script}".replace("\\", "\\\\").replace("\n", "\\n")
        self._lines.link.settimeout(timeout)
        self._lines.link.sendall(line.encode() + b"\n")
        status, output = self._reply(script, timeout)
        if check and status != 0:
            raise HarnessError(f"in the guest, {script!r} exited with {status}\n{output}")
        return output

    def _reply(self, what: str, timeout: float) -> tuple[int, str]:
        deadline = time.monotonic() + timeout
        output = ""
        try:
            while not (line := self._lines.read(deadline)).startswith(b"@@status "):
                output += line.decode(errors="replace") + "\n"
        except (TimeoutError, ConnectionError) as error:
            logs = self.vm.process.output() + self.vm.console.read_text(errors="replace")
            raise HarnessError(f"no reply to {what!r}: {error}\n{output}{logs}") from None
        return int(line.split()[1]), output.strip()

    def make_ext4(self, device: str) -> None:
        """Makes a file system with a journal, and mounts it on /mnt."""
        self.sh(f"mkfs.ext4 -q -F {device}; mount -t ext4 -o errors=panic {device} /mnt")

    def pattern(
        self,
        path: str,
        kind: str,
        count: int,
        block: int = 4 * KiB,
        size: int = 16 * MiB,
        read_percent: int = 100,
    ) -> None:
        """`count` requests, "sequential", "reverse", "random" or "two-stream", within `size`."""
        self.sh(f"workload {kind} {shlex.quote(path)} 0 {size} {block} 1 {count} {read_percent}")

    def start_workload(
        self, path: str, size: int = 16 * MiB, block: int = 4 * KiB, offset: int = 0
    ) -> "Workload":
        return Workload(self, path, [offset, size, block, next(self._seeds)])

    def migrate(self, destination: Optional[Qemu] = None, **options: Any) -> Json:
        """Moves to `destination` or to a new QEMU, ends the old one, and returns query-migrate."""
        source, destination = self.vm, destination or self.vm.successor()
        report = migrate(source, destination, **options)
        self.follow(destination)
        source.quit()
        return report

    def follow(self, destination: Qemu) -> None:
        """Goes on in the QEMU to which the caller has migrated the guest, between two sh()."""
        self._lines.move_to(destination.process.connect(destination.serial))
        self.vm = destination


class Workload:
    """Random direct writes, each followed by a check of an earlier one, with flushes between."""

    def __init__(self, guest: Guest, path: str, shape: list[int]) -> None:
        self._guest, self._shape = guest, shape
        self._path = shlex.quote(path)
        self._state = state = f"/tmp/workload-{shape[-1]}"
        self.writes = 0  # set by finish()
        guest.sh(
            f"echo 0 >{state}.count\n"
            f"(set +e; {self._command('write', 1 << 62)} {state}.count & echo $! >{state}.pid\n"
            f" wait $!; echo $? >{state}.status) >{state}.output 2>&1 &"
        )

    def _command(self, mode: str, count: int) -> str:
        return " ".join(map(str, ["workload", mode, self._path, *self._shape, count]))

    def flushed(self) -> int:
        """How many writes have been flushed. It is an error if the workload has failed."""
        state = self._state
        script = f"[ ! -e {state}.status ] || {{ cat {state}.output; false; }}; cat {state}.count"
        return int(self._guest.sh(script))

    def advance(self, writes: int = 64) -> None:
        goal = self.flushed() + writes
        wait_for(lambda: self.flushed() >= goal, "the guest's workload to go on", interval=0.1)

    def finish(self) -> int:
        """Stops, checks every block that was written, and returns the number of writes."""
        self.advance(1)
        state = self._state
        output = self._guest.sh(
            f"kill $(cat {state}.pid) || true\n"
            f"until [ -s {state}.status ]; do usleep 50000; done\n"
            f"cat {state}.output; exit $(cat {state}.status)"
        )
        self.writes = int(output.split()[-1])
        return self.writes

    def check(self, guest: Optional[Guest] = None) -> None:
        """After finish(): checks again, in this guest or another that has the same path."""
        assert self.writes > 0
        (guest or self._guest).sh(self._command("check", self.writes))

    def check_file(self, path: Path) -> None:
        """After finish(): checks a copy on the host."""
        assert self.writes > 0
        run(guest_image.workload_program(), "check", path, *self._shape, self.writes)
