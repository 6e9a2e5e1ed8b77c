"""The main job, step by step, with the commands that a user would type."""

import argparse
import shlex
import shutil
import signal
import sys
import textwrap
import time

from harness.flash import FlashHost, cache_status, flash_hosts, vault, wait_for_policy
from harness.guest import Guest
from harness.guest_image import write_bootable_disk
from harness.lab import Lab
from harness.paths import GiB, MiB
from harness.process import HarnessError, run, run_failing, wait_for
from harness.proxy import Proxy
from harness.qemu import virtio_blk
from harness.volume import Volume

BASE, DISK = "/vm1/base.vmdk", "/vm1/disk.vmdk"
# A sixth of the default, so that a dead host is taken over in 3 s.
HEARTBEAT_MS = 500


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
    shown("vmfsctl", "format", lun, "--label", "demo", "--heartbeat-ms", HEARTBEAT_MS)
    return Volume(lun, HEARTBEAT_MS)


def install(lab: Lab, volume: Volume) -> None:
    step("Putting a Linux disk on the volume as a VMDK, with a snapshot on top")
    image = lab.dir / "linux.img"
    write_bootable_disk(image, GiB)
    shown("qemu-img", "convert", "-f", "raw", "-O", "vmdk-chain", image, volume.url(BASE))
    parent = ["-b", "base.vmdk", "-F", "vmdk-chain"]
    shown("qemu-img", "create", "-q", "-f", "vmdk-chain", *parent, volume.url(DISK))
    shown("vmfsctl", "ls", volume.url("/vm1"))


def start_hosts(lab: Lab, volume: Volume) -> list[FlashHost]:
    step("Giving two hosts, a and b, a flash folder and a peer daemon each")
    hosts = flash_hosts(lab, 2, volume.lun)
    for host in hosts:
        show(f"$ vmfsctl flash serve {host.dir} &")
        host.serve()
    return hosts


def stack(volume: Volume, host: FlashHost) -> list[str]:
    """QEMU's arguments for the disk."""
    folder = str(host.dir).replace(",", ",,")
    cache = f"dir={folder},size=256M,policy=write-back,peers=1"
    return [
        *("-blockdev", f"driver=vmfs-cluster,node-name=file,lun={volume.lun},path={DISK}"),
        *("-blockdev", "driver=vmdk-chain,node-name=disk,file=file"),
        *("-blockdev", f"driver=flash-cache,node-name=cache,file=disk,{cache}"),
        *("-blockdev", "driver=scsi-stats,node-name=top,file=cache"),
    ]


def boot(lab: Lab, name: str, disk: list[str]) -> Guest:
    start = time.monotonic()
    guest = lab.guest(
        "-name", name, *disk, *virtio_blk("top", request_merging=False), from_disk=True
    )
    release, root = guest.sh("uname -r; df / | tail -n 1").split()[:2]
    show(f"Linux {release} is up after {time.monotonic() - start:.0f} s, with its root on {root}.")
    return guest


def show_cache(guest: Guest) -> None:
    wait_for_policy(guest.vm, "write-back")
    show("(qemu) info flash-cache\n" + guest.vm.qmp.hmp("info flash-cache"))


def show_workload(guest: Guest) -> None:
    step("What the guest's disk has been doing since the migration, read over QMP")
    shown("vmfsctl", "stats", "-p", "ioLength", guest.vm.spare_qmp)
    for histogram in ("seekDistance", "latency"):
        text = run("vmfsctl", "stats", "-p", histogram, guest.vm.spare_qmp).stdout
        show("\n" + text.partition("\n\n")[2])  # without the findings again


def kill_host(guest: Guest, host: FlashHost, link: Proxy) -> str:
    """Returns the checksum of a file that only the flashes hold."""
    step(f"Host {host.name} dies, flash and all, with flushed writes that the LUN lacks")
    guest.sh("dd if=/dev/urandom of=/tmp/last bs=1M count=2; sync")
    # A slow link keeps the destager behind.
    link.delay(0.1)
    checksum = guest.sh("cp /tmp/last /last; sync; md5sum /last")
    dirty = cache_status(guest.vm)["dirty-bytes"]
    link.cut()
    guest.vm.kill()
    assert host.daemon is not None
    host.daemon.kill()
    shutil.rmtree(host.dir)
    show(f"The guest had written and synced /last; {dirty:,} bytes were still dirty.")
    return checksum


def demonstrate(lab: Lab) -> None:
    volume = make_volume(lab)
    install(lab, volume)
    a, b = start_hosts(lab, volume)

    step("Booting a guest on host a")
    disk = stack(volume, a)
    for flag, value in zip(disk[::2], disk[1::2]):
        show(f"{flag} {value}")
    guest = boot(lab, "first-qemu", disk)
    load = guest.start_workload("/data", 64 * MiB)
    load.advance(300)
    show(f"The guest writes and checks a file on ext4: {load.flushed()} writes so far.")
    show_cache(guest)

    step("Nobody else can write the disk meanwhile")
    shown("qemu-io", "-f", "raw", "-c", "write 0 4k", volume.url(DISK), refused=True)

    step("Live-migrating the guest to host b while it writes")
    link = lab.proxy(volume.lun.portal)
    changes = dict(zip(disk, stack(volume.through(link.portal), b))) | {"first-qemu": "second-qemu"}
    report = guest.migrate(guest.vm.successor(changes), downtime_limit=50)
    show(f"Done in {report['total-time']} ms; QEMU reports {report['downtime']} ms of downtime.")
    show(f"The guest goes on: {load.flushed()} writes so far.")
    shown("vmfsctl", "locks", volume.lun)
    load.advance(300)
    writes = load.finish()
    show(f"After {writes} writes, the guest reads back every block as it last wrote it.")
    show_cache(guest)
    show_workload(guest)

    checksum = kill_host(guest, b, link)
    shown("vmfsctl", "flash", "status", volume.url(DISK))
    step("Its peer takes the lock, and replays by itself")
    wait_for(lambda: not vault(volume.url(DISK))["stale"], "host a to replay", interval=0.2)
    assert a.daemon is not None
    a.daemon.wait_for_output("replayed")
    show(next(line for line in a.daemon.output().splitlines() if "replayed" in line))

    step("Booting again on host a, which has no peer left")
    guest = boot(lab, "third-qemu", disk)
    load.check(guest)
    if guest.sh("md5sum /last") != checksum:
        raise HarnessError("/last is not what the guest wrote")
    show("Every block is right here too, and so is /last.")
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
