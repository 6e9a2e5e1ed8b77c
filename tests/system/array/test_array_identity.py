"""Another device behind the LUN's number, and no device there."""

import shutil

import pytest
from array_rig import BOTH_LOCKINGS, LEASE, Rig, lease_states, wait_for_path

from harness import scsi
from harness.paths import MiB
from harness.volume import wait_for_lease

SIZES = [48 * MiB] * 2


def changed_sectors(before, path):
    after = path.read_bytes()
    places = range(0, len(before), 512) if after != before else []
    return sum(before[at : at + 512] != after[at : at + 512] for at in places)


@pytest.mark.parametrize("kind", BOTH_LOCKINGS)
@pytest.mark.parametrize("attention", [scsi.LUNS_CHANGED, scsi.POWER_ON], ids=["3f0e", "2900"])
def test_nothing_is_written_to_a_copy_that_a_unit_attention_announces(lab, kind, attention):
    rig = Rig(lab, kind, heartbeat_ms=200, sizes=SIZES)
    ours, other = rig.target.luns
    vm = rig.start()
    shutil.copyfile(ours.backing, other.backing)
    before = other.backing.read_bytes()
    rig.array.swap(ours, other, announce=attention)
    error = vm.disk.begin_write(2, 0, MiB).error()
    assert changed_sectors(before, other.backing) == 0
    assert error
    vm.qmp.event(LEASE, state="lost")


@pytest.mark.parametrize("kind", BOTH_LOCKINGS)
@pytest.mark.parametrize("announce", [scsi.LUNS_CHANGED, None], ids=["message", "unannounced"])
def test_the_next_heartbeat_finds_another_device_and_writes_stop(lab, kind, announce):
    rig = Rig(lab, kind, sizes=SIZES)
    ours, other = rig.target.luns
    vm = rig.start()
    rig.pass_heartbeats(1)  # for it to finish taking spare blocks
    rig.array.swap(ours, other, announce, by_message=True)
    rig.pass_heartbeats(2)
    error = vm.disk.begin_write(2, 0, MiB).error()
    # The one is the heartbeat that was in flight.
    assert changed_sectors(bytes(SIZES[1]), other.backing) <= 1
    assert error
    vm.qmp.event(LEASE, state="lost")


@pytest.mark.parametrize("kind", BOTH_LOCKINGS)
def test_a_member_that_lost_its_lun_comes_back_with_it(lab, kind):
    rig = Rig(lab, kind, portals=2, heartbeat_ms=200, sizes=SIZES)
    ours, other = rig.target.luns
    vm = rig.start()
    rig.array.swap(ours, other, announce=scsi.LUNS_CHANGED)
    vm.qmp.event(LEASE, state="lost")
    for portal in rig.array.portals:
        wait_for_path(vm, portal, "absent")
    assert "No such device" in vm.io("disk", "read 0 4k", check=False)
    rig.array.swap(ours, ours, announce=scsi.LUNS_CHANGED)
    wait_for_lease(vm, "live")
    assert vm.disk.values(0, MiB) == {1}
    vm.disk.write(2)


def test_a_unit_attention_for_the_same_device_costs_only_a_retry(lab):
    rig = Rig(lab, heartbeat_ms=1000)
    vm, ours = rig.start(), rig.target.luns[0]
    rig.array.swap(ours, ours, announce=scsi.LUNS_CHANGED)
    vm.disk.write(2, 8 * MiB)
    assert vm.disk.values(8 * MiB) == {2} and not lease_states(vm)


def test_a_lun_that_every_portal_lacks_for_a_while_is_waited_for(lab):
    rig = Rig(lab, portals=2, heartbeat_ms=200)
    vm = rig.start()
    with rig.array.lack_lun():
        write = vm.disk.begin_write(2)
        rig.pass_heartbeats(15)
    write.wait()
    assert "lost" not in lease_states(vm)
