"""A command that the array holds is alive until the array has ended it."""

import pytest
from array_rig import BOTH_LOCKINGS, Rig, let_land, writes_of

from harness import scsi
from harness.paths import MiB
from harness.pdu import LOGICAL_UNIT_RESET
from harness.process import run, wait_for

# A command is given up after half of this. The rest allows for a login that istgt leaves hanging.
IO_TIMEOUT_MS = 8000


def overwrite_and_let_land(vm, held, first):
    error = first.error()
    vm.disk.write(3)
    let_land(held)
    assert vm.disk.values() == {3}
    assert error is None


@pytest.mark.parametrize(
    "kind, portals, one_group, answers_pings",
    [
        ("tgt", 1, False, True),
        ("istgt", 1, False, False),
        ("istgt", 2, False, True),
        ("tgt", 2, False, False),
        ("tgt", 2, True, False),
    ],
)
def test_a_held_write_does_not_land_over_a_newer_one(lab, kind, portals, one_group, answers_pings):
    rig = Rig(lab, kind, portals, one_group=one_group)
    vm = rig.start(io_timeout_ms=IO_TIMEOUT_MS)
    rig.array.answers_pings = answers_pings
    held = rig.array.hold(writes_of(2))
    overwrite_and_let_land(vm, held, vm.disk.begin_write(2))
    assert LOGICAL_UNIT_RESET not in rig.array.task_management


def hold_a_write_behind_a_dead_portal(rig, vm):
    held = rig.array.hold(writes_of(2))
    first = vm.disk.begin_write(2)
    portal = rig.array.portals[held.wait().portal]
    portal.is_reachable = portal.answers_pings = False
    return held, first


@pytest.mark.parametrize("kind", BOTH_LOCKINGS)
def test_a_write_held_behind_an_unreachable_portal_is_ended_by_a_reset(lab, kind):
    rig = Rig(lab, kind, portals=2)
    vm = rig.start()
    overwrite_and_let_land(vm, *hold_a_write_behind_a_dead_portal(rig, vm))
    assert LOGICAL_UNIT_RESET in rig.array.task_management


def test_writes_wait_while_nothing_can_end_a_held_one(lab):
    rig = Rig(lab, portals=2)
    vm = rig.start()
    rig.array.resets = False
    held, first = hold_a_write_behind_a_dead_portal(rig, vm)
    rig.pass_heartbeats(12)
    assert not first.is_done()
    rig.array.portals[held.wait().portal].is_reachable = True
    overwrite_and_let_land(vm, held, first)


def test_the_blocks_of_a_held_unmap_are_not_written_while_it_can_land(lab):
    rig = Rig(lab, "tgt", sizes=[64 * MiB])
    vm = rig.start(io_timeout_ms=IO_TIMEOUT_MS)
    # Every block of the volume, so that the second pass must use those of the first.
    size = rig.direct.free_bytes() // MiB - 2
    vm.io("disk", f"write -f -P 2 0 {size}M")
    held = rig.array.hold(scsi.UNMAP)
    vm.io("disk", f"discard 0 {size}M")
    vm.io("disk", "flush")
    held.wait()
    refill = f"write -f -P 3 0 {size}M"
    wait_for(lambda: "failed" not in vm.io("disk", refill, check=False), "room", interval=0.5)
    let_land(held)
    vm.io("disk", f"read -P 3 0 {size}M")


def test_a_held_write_same_does_not_zero_what_is_written_later(lab):
    rig = Rig(lab, "tgt")
    held = rig.array.hold(scsi.WRITE_SAME)
    run("vmfsctl", "create", "--provision", "zeroed", rig.volume.url("/zeroed"), "32M")
    rig.direct.io("/zeroed", "write -f -P 3 0 32M")
    let_land(held)
    rig.direct.io("/zeroed", "read -P 3 0 32M")


def test_a_write_that_is_lost_on_a_raw_device_mapping_holds_back_no_other_disk(lab):
    rig = Rig(lab, "tgt")
    vm = rig.start(io_timeout_ms=3000)
    other = lab.array(lab.target("istgt", [32 * MiB]))
    run("vmfsctl", "rdm", rig.direct.url("/mapping"), other.lun())
    rig.paths.add("/mapping")
    mapping = rig.add(vm, "mapping")
    mapping.write(1)
    held = other.hold(writes_of(2))
    write = mapping.begin_write(2)
    held.wait()
    other.portals[0].is_reachable = False
    other.drop()
    rig.pass_heartbeats(2)
    vm.disk.write(3)
    assert not write.is_done()
