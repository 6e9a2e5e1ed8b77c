"""docs/unpatched-qemu.md, with Debian's own QEMU."""

import os
import time

import pytest

from harness.guest import Guest
from harness.paths import DEPS, GiB, fetched
from harness.process import run, run_failing, wait_for
from harness.qemu import finish_migration, start_migration
from harness.volume import Volume
from ship.pages import example, words
from ship.vms import install_linux

PAGE = "unpatched-qemu.md"
MARKS = {
    "vhost-user-blk": ("--export vhost-user-blk", "vhost-user-blk-pci"),
    "nbd": ("--export nbd", "driver=nbd"),
}


def debian_qemu():
    """The start of its command line."""
    root, firmware = DEPS / "debian-qemu", DEPS / "firmware/usr"
    libraries = f"{root}/usr/lib/x86_64-linux-gnu:{root}/lib/x86_64-linux-gnu"
    return [
        *("env", f"LD_LIBRARY_PATH={libraries}"),
        f"QEMU_MODULE_DIR={root}/usr/lib/x86_64-linux-gnu/qemu",
        fetched("debian-qemu/usr/bin/qemu-system-x86_64"),
        *("-L", firmware / "share/seabios", "-L", firmware / "share/qemu"),
    ]


class Side:
    """One host's daemon."""

    def __init__(self, lab, volume, transport, active):
        self.folder = lab.new_folder("run")
        daemon, emulator = (example(PAGE, mark) for mark in MARKS[transport])
        arguments = words(daemon, LUN=volume.lun, RUN=self.folder, ACTIVE=active)[1:]
        self.daemon = lab.spawn("qemu-storage-daemon", *arguments)
        self.daemon.connect(self.folder / "storage.qmp").close()
        self.qemu_arguments = words(emulator.replace("2G", "160M"), RUN=self.folder)[3:]

    def set_active(self, active):
        variables = {"RUN": str(self.folder), "ACTIVE": str(active).lower()}
        command = example(PAGE, "blockdev-set-active")
        return run("sh", "-c", command, env=os.environ | variables, check=False).returncode == 0


def boot(lab, side):
    def spawn(_ours, *arguments, **options):
        return lab.spawn(*debian_qemu(), *arguments, **options)

    guest = Guest(spawn, lab.new_folder, side.qemu_arguments, 160, 1, from_disk=True)
    assert "Debian" in guest.vm.qmp("query-version")["package"]
    return guest


def migrate_paused(guest, source, destination):
    """Steps 2 and 3."""
    guest.vm.arguments.append("-S")
    successor = guest.vm.successor({str(source.folder): str(destination.folder)})
    start_migration(guest.vm, successor)
    finish_migration(guest.vm, successor)
    return successor


def test_debians_qemu_does_not_have_our_drivers():
    refusal = run_failing(*debian_qemu(), "-blockdev", "driver=vmfs-cluster,node-name=d")
    assert "does not accept value 'vmfs-cluster'" in refusal


def test_a_guest_that_is_stopped_with_requests_in_the_daemon_goes_on(lab):
    volume = Volume.format(lab.lun("istgt", GiB))
    install_linux(lab, volume.url("/vm1/disk.vmdk"))
    proxy = lab.proxy(volume.lun.portal)
    side = Side(lab, volume.through(proxy.portal), "vhost-user-blk", "on")
    guest = boot(lab, side)
    load = guest.start_workload("/data")
    load.advance()
    proxy.delay(0.1)
    for _ in range(5):
        wait_for(proxy.held, "a request on its way")
        guest.vm.qmp("stop")
        time.sleep(0.5)  # for the LUN's answers
        guest.vm.qmp("cont")
    proxy.mend()
    load.advance()
    load.finish()
    # A reconnection can hide a broken ring from the guest.
    assert "vu_panic" not in side.daemon.output()


@pytest.mark.parametrize("transport", MARKS)
def test_a_guest_boots_and_migrates_between_two_daemons(lab, transport):
    volume = Volume.format(lab.lun("istgt", GiB))
    install_linux(lab, volume.url("/vm1/disk.vmdk"))
    source = Side(lab, volume, transport, "on")
    guest = boot(lab, source)
    load = guest.start_workload("/data")
    load.advance(200)
    assert "I/O length" in run(*words(example(PAGE, "vmfsctl stats"), RUN=source.folder)).stdout

    # The destination's daemon dies at step 5, and the guest goes on where it was.
    doomed = Side(lab, volume, transport, "off")
    abandoned = migrate_paused(guest, source, doomed)
    assert not doomed.set_active(True), "step 5 before step 4"
    assert source.set_active(False)
    abandoned.kill()
    doomed.daemon.kill()
    assert not doomed.set_active(True)
    assert source.set_active(True)
    guest.vm.qmp("cont")
    load.advance(100)

    destination = Side(lab, volume, transport, "off")
    successor = migrate_paused(guest, source, destination)
    assert source.set_active(False) and destination.set_active(True)
    successor.qmp("cont")
    old = guest.vm
    guest.follow(successor)
    old.quit()
    assert source.daemon.terminate() == 0
    (lock,) = volume.report("locks")
    assert [holder["pid"] for holder in lock["holders"]] == [destination.daemon.pid]
    load.advance(200)
    load.finish()
    guest.sh("sync; mount -o remount,ro /")

    # A missed hand-over gives errors, and harms neither the daemon nor the disk.
    assert destination.set_active(False)
    overwrite = "dd if=/dev/zero of=/dev/vda bs=4k count=1 oflag=direct"
    if transport == "nbd":
        guest.sh(f"(sleep 1; {overwrite}) >/dev/null 2>&1 &")
        guest.vm.wait_for_state("io-error")
    else:
        assert "Input/output error" in guest.sh(overwrite, check=False)
    guest.vm.kill()
    assert destination.set_active(True)
    load.check(boot(lab, destination))
    volume.check()
