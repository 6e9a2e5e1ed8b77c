"""The daemon's unit, and the replays that it starts."""

import os
import shlex
import shutil
import time
from pathlib import Path

import pytest
from flash_rig import SIZE, BadFlash, Rig

from harness.flash import flash_hosts, vault
from harness.paths import BIN, ROOT, MiB
from harness.process import run, run_failing, wait_for
from harness.qemu import blockdev

UNIT = ROOT / "tools/flash/vmfs-flash@.service"


def cached(host, image, form="raw", name="cache"):
    disk = {"driver": form, "file": {"driver": "file", "filename": str(image)}}
    options = {"policy": "write-back", "vault": f"{image}.vault", "size": 8 * MiB}
    return blockdev(host.options(disk, node_name=name, **options))


def crash(lab, host, images, form="raw"):
    """Leaves a log for each image, with 1 MiB of nines."""
    nodes = {f"n{index}": image for index, image in enumerate(images)}
    vm = lab.qemu(*[w for name, image in nodes.items() for w in cached(host, image, form, name)])
    for name in nodes:
        vm.io(name, "write -f -P 9 0 1M")
    vm.kill()


class Children:
    """Stands in for the storage daemon, and notes each one's process."""

    def __init__(self, lab, *command):
        folder = lab.new_folder("children")
        self.program, self._list = folder / "program", folder / "pids"
        self._list.touch()
        words = shlex.join(map(str, command))
        self.program.write_text(f'#!/bin/sh\necho $$ >>{self._list}\nexec {words} "$@"\n')
        self.program.chmod(0o755)

    def alive(self):
        return [Path(f"/proc/{pid}").exists() for pid in self._list.read_text().split()]


def test_the_units_command_serves_the_folder_that_the_instance_names(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    lines = UNIT.read_text().splitlines()
    (command,) = [line.partition("=")[2] for line in lines if line.startswith("ExecStart=")]
    daemon = lab.spawn(*[word.replace("%f", str(b.dir)) for word in command.split()])
    daemon.wait_for_output(f"serving {b.dir} on {b.address}")
    rig.dirty_vm(a, peers=1).kill()
    daemon.wait_for_output("replayed")
    rig.check_disk()
    assert daemon.terminate() == 0


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_finds_no_fault_with_the_unit(lab):
    # It looks for a bare command only among the installed ones.
    (lab.dir / UNIT.name).write_text(UNIT.read_text().replace("ExecStart=", f"ExecStart={BIN}/"))
    done = run("systemd-analyze", "verify", "--man=no", lab.dir / "vmfs-flash@mnt-flash.service")
    assert "vmfs-flash" not in done.stdout + done.stderr


def test_a_replay_is_ended_if_it_hangs_but_not_for_being_long(lab):
    (host,) = flash_hosts(lab, 1)
    image, flash = lab.sparse_file(SIZE), BadFlash(lab)
    crash(lab, host, [image])
    settings = [f"{name}={value}" for name, value in flash.environment.items()]
    children = Children(lab, "env", *settings, BIN / "qemu-storage-daemon")
    flash.become("hung")
    daemon = host.serve("--storage-daemon", children.program, "--stall-ms", 2000)
    daemon.wait_for_output("got no further for 2")
    flash.become("slow")
    assert not children.alive()[0]
    wait_for(lambda: len(children.alive()) > 1, "another try")
    start = time.monotonic()
    wait_for(lambda: "replayed" in daemon.output() or len(children.alive()) > 2, "its end")
    assert children.alive() == [False, False] and time.monotonic() - start > 2
    assert image.read_bytes()[:MiB] == b"\x09" * MiB


def test_replays_take_turns_and_do_not_hold_up_the_daemons_end(lab):
    (host,) = flash_hosts(lab, 1)
    images = [lab.sparse_file(SIZE) for _ in range(10)]
    crash(lab, host, images)
    children = Children(lab, "sh", "-c", "exec sleep 1000")
    daemon = host.serve("--storage-daemon", children.program)
    wait_for(lambda: len(children.alive()) >= 8, "the first replays")
    time.sleep(0.3)  # for any others to show
    assert children.alive() == [True] * 8
    assert daemon.terminate() == 0
    assert children.alive() == [False] * 8

    daemon = host.serve()
    wait_for(lambda: daemon.output().count("replayed") == len(images), "every replay")
    assert not any(vault(f"{image}.vault")["stale"] for image in images)


@pytest.mark.parametrize("form", ["vmdk", "vmdk-chain", "qcow2"])
def test_allow_bounds_the_files_that_an_image_names(lab, form):
    (host,) = flash_hosts(lab, 1)
    image = lab.new_folder("vm") / "disk.vmdk"
    extent = image.with_name("disk-flat.vmdk")
    options = [] if form == "qcow2" else ["-o", "subformat=monolithicFlat"]
    run("qemu-img", "create", "-f", form, *options, image, SIZE)
    crash(lab, host, [image], form)
    if form == "qcow2":
        run("qemu-img", "create", "-f", form, "-o", f"data_file={extent}", image, SIZE)
    before = extent.read_bytes()
    config = host.dir / "flash.conf"
    config.write_text(config.read_text().replace("allow =", "# allow ="))
    allowed = ["--allow", image, "--allow", f"{image}.vault"]
    host.serve(*allowed).wait_for_output(f"may not use {extent}")
    assert host.daemon.terminate() == 0
    assert extent.read_bytes() == before and vault(f"{image}.vault")["stale"]
    host.serve(*allowed, "--allow", extent).wait_for_output("replayed")


def test_a_disk_is_replayed_in_its_renamed_folder_and_not_in_its_old_place(lab):
    rig = Rig(lab, hosts=3, form="qcow2")
    a, b, c = rig.hosts
    url = rig.volume.url
    run("vmfsctl", "mv", rig.url, url("/vm/base"))
    run("qemu-img", "create", "-f", "qcow2", "-b", "base", "-F", "qcow2", rig.url)
    b.serve(), c.serve()
    vm = rig.dirty_vm(a, peers=2)
    b.daemon.kill(), c.daemon.kill(), vm.kill()
    run("vmfsctl", "mkdir", url("/old"))
    run("vmfsctl", "mv", url("/vm"), url("/old/vm2"))
    rig.volume.create("/vm/disk", SIZE)
    newcomer, rig.url = rig.url, url("/old/vm2/disk")

    b.serve().wait_for_output(f"{rig.url} is up to date")
    rig.check_disk()
    assert not any(rig.contents(newcomer))
    c.serve().wait_for_output("dropped")
    assert "dropped" in run("vmfsctl", "flash", "replay", a.dir).stdout


def test_a_loss_is_accepted_for_the_disk_that_is_named_after_its_folder_was_renamed(lab):
    rig = Rig(lab)
    rig.dirty_vm().kill()
    run("vmfsctl", "mv", rig.volume.url("/vm"), rig.volume.url("/vm2"))
    rig.url = rig.volume.url("/vm2/disk")
    run("vmfsctl", "flash", "accept-loss", "--force", rig.url)
    assert not rig.vault()["stale"]


def test_a_vault_file_that_has_moved_is_reported_with_the_way_out(lab):
    (host,) = flash_hosts(lab, 1)
    folder = lab.new_folder("vm")
    image = folder / "disk"
    run("qemu-img", "create", image, SIZE)
    crash(lab, host, [image])
    os.rename(folder, lab.dir / "renamed")
    refusal = run_failing("vmfsctl", "flash", "replay", host.dir)
    assert f"no longer at {image}.vault" in refusal and "its old name again" in refusal
    os.rename(lab.dir / "renamed", folder)
    assert "replayed" in run("vmfsctl", "flash", "replay", host.dir).stdout
