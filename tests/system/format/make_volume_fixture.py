"""Writes a small volume that has some of everything, for later releases to keep opening.

    PYTHONPATH=tests unshare -ru sh -c 'hostname kvm1; python3 THIS-FILE OUTPUT.xz'

A fixture is made once for each format version, and never again.
"""

import lzma
import os
import sys
from pathlib import Path

from harness.lab import Lab
from harness.paths import GiB, MiB
from harness.process import run
from harness.volume import Volume


def main(output):
    with Lab() as lab:
        volume = Volume.format(lab.lun("file", 32 * MiB), "--label", "fixture", heartbeat_ms=200)
        os.truncate(volume.lun.backing, 48 * MiB)
        run("vmfsctl", "grow", volume.lun)
        disk = volume.create("/vm1/disk.raw", 8 * GiB)
        for name, size in (("inline", 900), ("sub-blocks", 20000)):
            (lab.dir / name).write_bytes(b"\7" * size)
            run("vmfsctl", "cp", lab.dir / name, volume.url("/vm1/"))
        volume.io("/vm1/disk.raw", "write -P 1 0 64k", "write -P 2 7G 4k")
        run("vmfsctl", "snapshot", disk, volume.url("/vm1/snapshot.raw"))
        run("qemu-img", "bitmap", "--add", "-f", "vmfs-cluster", disk, "nightly")
        volume.io("/vm1/disk.raw", "write -P 3 4k 4k")
        volume.create("/vm2/crashed.raw", GiB)
        vm = lab.qemu(*volume.blockdev("/vm2/crashed.raw", member_name="vm2"))
        vm.io("disk", "write -P 4 5M 4k")
        vm.io("disk", "flush")
        vm.kill()
        output.write_bytes(lzma.compress(volume.lun.backing.read_bytes()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
