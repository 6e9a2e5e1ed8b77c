"""The main job, step by step, with the commands that a user would type."""

import argparse
import shlex
import signal
import sys
import textwrap
import time

from harness.guest import Guest
from harness.guest_image import write_bootable_disk
from harness.lab import Lab
from harness.paths import GiB, MiB
from harness.process import HarnessError, run, run_failing
from harness.qemu import virtio_blk
from harness.volume import DEFAULT_HEARTBEAT_MS, Volume

BASE, DISK = "/vm1/base.vmdk", "/vm1/disk.vmdk"


def step(text: str) -> None:
    print(f"\n==> {text}", flush=True)


def show(text: str) -> None:
    if text.strip():
        print(textwrap.indent(text.rstrip(), "    "), flush=True)


def shown(*words: object, refused: bool = False) -> None:
    show("$ " + shlex.join(map(str, words)))
    show(run_failing(*words) if refused else run(*words).stdout)


def make_volume(lab: Lab) -> Volume:
    step("Starting a private iSCSI target on loopback, and formatting its LUN")
    lun = lab.lun("istgt", 4 * GiB)
    shown("vmfsctl", "format", lun, "--label", "demo")
    return Volume(lun, DEFAULT_HEARTBEAT_MS)


def install(lab: Lab, volume: Volume) -> list[str]:
    """Returns QEMU's arguments for the disk."""
    step("Putting a Linux disk on the volume as a VMDK, with a snapshot on top")
    image = lab.dir / "linux.img"
    write_bootable_disk(image, GiB)
    shown("qemu-img", "convert", "-f", "raw", "-O", "vmdk-chain", image, volume.url(BASE))
    parent = ["-b", "base.vmdk", "-F", "vmdk-chain"]
    shown("qemu-img", "create", "-q", "-f", "vmdk-chain", *parent, volume.url(DISK))
    shown("vmfsctl", "ls", volume.url("/vm1"))
    return [
        *("-blockdev", f"driver=vmfs-cluster,node-name=file,lun={volume.lun},path={DISK}"),
        *("-blockdev", "driver=vmdk-chain,node-name=disk,file=file"),
        *("-blockdev", "driver=scsi-stats,node-name=top,file=disk"),
    ]


def boot(lab: Lab, name: str, disk: list[str]) -> Guest:
    start = time.monotonic()
    guest = lab.guest(
        "-name", name, *disk, *virtio_blk("top", request_merging=False), from_disk=True
    )
    release, root = guest.sh("uname -r; df / | tail -n 1").split()[:2]
    show(f"Linux {release} is up after {time.monotonic() - start:.0f} s, with its root on {root}.")
    return guest


def demonstrate(lab: Lab) -> None:
    volume = make_volume(lab)
    disk = install(lab, volume)

    step("Booting a guest from it")
    for flag, value in zip(disk[::2], disk[1::2]):
        show(f"{flag} {value}")
    guest = boot(lab, "first-qemu", disk)
    load = guest.start_workload("/data", 64 * MiB)
    load.advance(300)
    show(f"The guest writes and checks a file on ext4: {load.flushed()} writes so far.")

    step("Nobody else can write the disk meanwhile")
    shown("qemu-io", "-f", "raw", "-c", "write 0 4k", volume.url(DISK), refused=True)

    step("Live-migrating the guest to a second QEMU while it writes")
    report = guest.migrate(guest.vm.successor({"first-qemu": "second-qemu"}), downtime_limit=50)
    show(f"Done in {report['total-time']} ms; QEMU reports {report['downtime']} ms of downtime.")
    show(f"The guest goes on: {load.flushed()} writes so far.")
    shown("vmfsctl", "locks", volume.lun)
    load.advance(300)
    writes = load.finish()
    show(f"After {writes} writes, the guest reads back every block as it last wrote it.")

    step("What the guest's disk has been doing since the migration, read over QMP")
    shown("vmfsctl", "stats", "-p", "ioLength", guest.vm.spare_qmp)
    for histogram in ("seekDistance", "latency"):
        text = run("vmfsctl", "stats", "-p", histogram, guest.vm.spare_qmp).stdout
        show("\n" + text.partition("\n\n")[2])  # without the findings again
    guest.sh("sync; mount -o remount,ro /")
    guest.vm.quit()

    step("Booting again in a third QEMU, which has only the volume to go by")
    guest = boot(lab, "third-qemu", disk)
    load.check(guest)
    show("Every block is right here too.")
    guest.vm.quit()
    shown("vmfsctl", "check", volume.lun)
    step(f"All {writes} writes survived.")


def main() -> int:
    argparse.ArgumentParser(prog="scripts/demo", description=__doc__).parse_args()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with Lab() as lab:
        try:
            demonstrate(lab)
        except KeyboardInterrupt:
            print("\nInterrupted; cleaning up.", file=sys.stderr)
            return 130
        except (HarnessError, OSError) as error:
            print(f"\nThe demo failed: {error}\n{lab.logs()}", file=sys.stderr)
            return 1
    return 0
