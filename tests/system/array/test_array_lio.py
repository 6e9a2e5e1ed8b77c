"""What needs Linux's own target: EXTENDED COPY, registrations, and shared unit attentions."""

import shutil

import pytest
from array_rig import let_land

from harness import scsi
from harness.paths import MiB
from harness.process import run, run_failing, wait_for
from harness.volume import Volume, wait_for_lease

SIZE = 96 * MiB


@pytest.fixture(scope="module")
def lio(module_lab):
    """Each test takes a LUN of its own."""
    return module_lab.target("lio", sizes=[SIZE] * 4, portals=2)


def test_a_held_extended_copy_does_not_land_over_a_later_write(lab, lio):
    array = lab.array(lio)
    direct = Volume.format(lio.luns[0], heartbeat_ms=500)
    volume = direct.through(array.addresses[0])
    direct.create("/source", 8 * MiB)
    direct.io("/source", "write -P 1 0 8M")
    held = array.hold(scsi.EXTENDED_COPY)
    run("vmfsctl", "cp", volume.url("/source"), volume.url("/copy"))
    direct.io("/copy", "read -P 1 0 8M", "write -f -P 3 0 8M")
    let_land(held)
    direct.io("/copy", "read -P 3 0 8M")


def test_reconnections_leave_no_registration_behind(lab, lio):
    lun = lio.luns[1]
    volume = Volume.format(lun, "--fencing", "array", heartbeat_ms=500)
    volume.create("/disk", 8 * MiB)
    before = lio.registrations(lun.number)
    array = lab.array(lio)
    vm = lab.qemu(
        *volume.through(array.addresses[0]).blockdev("/disk", portals=array.addresses[1:])
    )
    for _ in range(6):
        vm.io("disk", "write -f 0 4k")
        array.drop()
    vm.io("disk", "write -f 0 4k")
    wait_for_lease(vm, "live")
    # Each of its two links may have been on each portal.
    wait_for(lambda: lio.registrations(lun.number) <= before + 4, "few registrations", timeout=10)
    vm.quit()
    assert lio.registrations(lun.number) == before


def test_format_refuses_locking_by_reservation(lio):
    said = run_failing("vmfsctl", "format", "--locking", "reserve", lio.luns[2])
    assert "LIO" in said and "unit attention" in said


def test_a_volume_that_came_with_reservations_writes_under_them_by_compare_and_write(lab, lio):
    original = Volume.format(lab.lun("tgt", SIZE), heartbeat_ms=500)
    with original.lun.backing.open("rb") as source, lio.luns[3].backing.open("r+b") as copy:
        shutil.copyfileobj(source, copy)
    run("vmfsctl", "resignature", "--moved", lio.luns[3])
    array = lab.array(lio)
    seen, volume = array.watch(), Volume(array.lun(3), original.heartbeat_ms)
    volume.create("/disk", 8 * MiB)
    volume.io("/disk", "write -f -P 1 0 1M")
    assert volume.report("info")["locking"] == "reserve"

    holders, guarded = set(), set()
    for command in seen.commands:
        if command.opcode in scsi.RESERVE:
            holders.add(command.session)
        elif command.opcode in scsi.RELEASE:
            holders.discard(command.session)
        elif command.session in holders:
            guarded.add(command.opcode)
    assert guarded & scsi.ANY_WRITE == scsi.COMPARE_AND_WRITE
    volume.check()
