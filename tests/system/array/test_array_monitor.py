"""QEMU answers, starts and ends in good time, while the LUN or another member does not."""

import os
import signal

import pytest
from array_rig import Disk, Rig, within, writes_of

from harness import scsi
from harness.paths import MiB
from harness.process import run
from harness.qemu import blockdev
from harness.qmp import QmpError
from harness.volume import DEFAULT_HEARTBEAT_MS, Volume, wait_for_lease


def test_blockdev_add_of_a_dead_members_file_returns_before_the_takeover(lab):
    rig = Rig(lab, heartbeat_ms=1000)
    rig.start().kill()
    vm = lab.qemu()
    with within(3 * rig.heartbeat):
        vm.qmp("blockdev-add", rig.options())
        disk = Disk(vm.export("disk"))
    write = disk.begin_write(2, MiB)
    with within(1.5):
        vm.qmp("query-vmfs-cluster")
    assert not write.is_done()
    write.wait()
    assert disk.values(0, MiB) == {1} and disk.values(MiB) == {2}


def test_a_file_added_while_its_owner_was_only_frozen_is_never_written(lab):
    rig = Rig(lab, heartbeat_ms=1000)
    owner, vm = rig.start(), lab.qemu()
    owner.process.freeze()
    with within(3 * rig.heartbeat):
        vm.qmp("blockdev-add", rig.options())
    write = Disk(vm.export("disk")).begin_write(2)
    owner.process.thaw()
    assert write.error()
    assert owner.disk.values() == {1}


def test_commands_that_need_the_lun_fail_in_seconds_during_an_outage(lab):
    rig = Rig(lab, heartbeat_ms=DEFAULT_HEARTBEAT_MS)
    vm = lab.qemu(*blockdev(rig.options()))
    vm.io("disk", "write -f -P 1 0 1M")
    vm.qmp("vmfs-cluster-snapshot", snapshots=[{"node-name": "disk", "path": "/old"}])
    snapshot = {"snapshots": [{"node-name": "disk", "path": "/new"}]}
    with rig.array.failover("held"):
        for command, arguments in {
            "snapshot": snapshot,
            "revert": {"node-name": "disk", "snapshot": "/old"},
            "remove": {"node-name": "disk", "path": "/old"},
            "grow": {"node-name": "disk"},
        }.items():
            with within(5), pytest.raises(QmpError):
                vm.qmp(f"vmfs-cluster-{command}", arguments)
    vm.io("disk", "read -P 1 0 1M")
    wait_for_lease(vm, "live")
    vm.qmp("vmfs-cluster-snapshot", snapshot)
    rig.direct.check()


def test_sigterm_and_quit_end_qemu_within_10_s_of_an_outage(lab):
    vms = {}
    for how in ("held", "not-ready", "dropped"):
        rig = Rig(lab, "tgt", portals=2, heartbeat_ms=DEFAULT_HEARTBEAT_MS)
        pair = {(how, ending): rig.start(f"/{ending}") for ending in ("sigterm", "quit")}
        lab.enter_context(rig.array.failover(how))
        vms |= pair
    for vm in vms.values():
        vm.write = vm.disk.begin_write(2, 8 * MiB)
    rig.pass_heartbeats(0.2)
    with within(10):
        for (_, ending), vm in vms.items():
            if ending == "quit":
                vm.qmp("quit")
            else:
                os.kill(vm.process.pid, signal.SIGTERM)
        statuses = {case: vm.process.wait(timeout=10) for case, vm in vms.items()}
    assert min(statuses.values()) >= 0, statuses


def test_sigterm_ends_qemu_while_only_the_heartbeat_gets_through(lab):
    rig = Rig(lab, "tgt")
    vm = rig.start()
    held = rig.array.hold(writes_of(2), count=None)
    vm.write = vm.disk.begin_write(2)
    held.wait()
    os.kill(vm.process.pid, signal.SIGTERM)
    assert vm.process.wait(timeout=10) >= 0


def test_the_monitor_can_wait_for_the_lun_while_a_guests_request_checks_the_device(lab):
    rig = Rig(lab, "tgt")
    vm = rig.start()
    vm.qmp("blockdev-add", rig.options("/other", "other", read_only=True))
    check = rig.array.hold(scsi.INQUIRY, seconds=0.3)
    rig.array.answer(scsi.LUNS_CHANGED, writes_of(2), count=1)
    write = vm.disk.begin_write(2)
    check.wait()
    vm.qmp("blockdev-reopen", options=[rig.options("/other", "other", read_only=False)])
    write.wait()


def test_blockdev_add_outlasts_a_dead_members_reservation(lab):
    rig = Rig(lab, "tgt", heartbeat_ms=DEFAULT_HEARTBEAT_MS)
    vm, wanted = rig.start(), rig.options("/wanted", "wanted")
    held = rig.array.hold(scsi.RELEASE)
    stuck = lab.spawn("vmfsctl", "mkdir", rig.volume.url("/folder"))
    held.wait()
    os.kill(stuck.pid, signal.SIGSTOP)
    vm.qmp("blockdev-add", wanted)
    stuck.kill()


@pytest.mark.parametrize(
    "way, form", [("blockdev", "raw"), ("blockdev", "qcow2"), ("drive", "qcow2")]
)
def test_a_vm_with_disks_on_two_volumes_waits_for_one_takeover(lab, way, form):
    luns = lab.target("istgt", [64 * MiB] * 2).luns
    volumes = [Volume.format(lun, heartbeat_ms=500) for lun in luns]
    arguments = []
    for number, volume in enumerate(volumes):
        run("qemu-img", "create", "-f", form, volume.url("/disk"), "16M")
        if way == "drive":
            arguments += [
                "-drive",
                f"if=none,id=d{number},format={form},file={volume.url('/disk')}",
            ]
        else:
            arguments += volume.blockdev("/disk", f"file{number}")
            arguments += blockdev(driver=form, node_name=f"d{number}", file=f"file{number}")
    first = lab.qemu(*arguments)
    for node in ("d0", "d1"):
        first.io(node, "write -f -P 1 0 64k")
    first.kill()
    with within(1.6 * volumes[0].takeover_seconds):
        second = lab.qemu(*arguments)
        for node in ("d0", "d1"):
            second.io(node, "read -P 1 0 64k")
