"""One portal is sick, lacks the LUN, or has names of its own, beside a sound one."""

import pytest
from array_rig import Rig, lease_states, let_land, path_of, wait_for_path, within, writes_of

from harness import scsi
from harness.paths import MiB
from harness.process import run
from harness.volume import DEFAULT_HEARTBEAT_MS

WITHOUT_THE_LUN = ["lack_lun", "be_unavailable", "be_offline"]


def test_a_path_with_a_wrong_mtu_delays_a_guest_for_less_than_15_s(lab):
    rig = Rig(lab, portals=2, heartbeat_ms=DEFAULT_HEARTBEAT_MS)
    vm = rig.start()
    sick = rig.carrier(vm)
    sick.small_packets_only = True
    vm.disk.begin_write(2, 0, MiB).wait(timeout=15)
    path = path_of(vm, sick)
    assert path["state"] == "down" and path["problem"]
    with within(2):
        vm.disk.write(3, 8 * MiB, MiB)
    assert not lease_states(vm)


def test_a_path_that_answers_pings_and_no_write_delays_a_guest_for_less_than_15_s(lab):
    rig = Rig(lab, portals=2, heartbeat_ms=DEFAULT_HEARTBEAT_MS)
    vm = rig.start()
    sick = rig.carrier(vm)
    sick.hold(writes_of(2), count=None)
    vm.disk.begin_write(2).wait(timeout=15)
    assert path_of(vm, sick)["state"] == "down" and not lease_states(vm)


@pytest.mark.parametrize("refusal", [scsi.BUSY, scsi.NOT_READY], ids=["busy", "not-ready"])
def test_a_path_that_keeps_refusing_writes_is_left_and_later_taken_back(lab, refusal):
    rig = Rig(lab, portals=2)
    vm = rig.start()
    sick = rig.carrier(vm)
    with sick.answer(refusal, scsi.WRITE):
        vm.disk.begin_write(2).wait(timeout=10 * rig.heartbeat)
        path = path_of(vm, sick)
        assert path["state"] == "down" and path["problem"]
    wait_for_path(vm, sick, "optimized")
    assert not lease_states(vm)


def test_a_path_that_stays_sick_is_tried_ever_more_rarely(lab):
    rig = Rig(lab, portals=2, heartbeat_ms=100)
    vm = rig.start()
    sick = rig.carrier(vm)
    refused = sick.answer(scsi.BUSY)
    vm.disk.begin_write(2).wait(timeout=5)
    before = len(refused.commands)
    rig.pass_heartbeats(50)
    # After 10 and 30 heartbeats, and each time for a heartbeat or two.
    assert len({command.arrived // rig.heartbeat for command in refused.commands[before:]}) <= 8
    assert path_of(vm, sick)["state"] == "down"


@pytest.mark.parametrize("fault", WITHOUT_THE_LUN)
@pytest.mark.parametrize("index", [0, 1])
def test_a_portal_without_the_lun_fails_no_open(lab, fault, index):
    rig = Rig(lab, portals=2)
    getattr(rig.array.portals[index], fault)()
    vm = rig.start()
    wait_for_path(vm, rig.array.portals[index], "down")
    assert path_of(vm, rig.array.portals[index])["problem"]
    run("vmfsctl", "info", "--portal", rig.array.addresses[1], rig.volume.lun)


@pytest.mark.parametrize("fault", WITHOUT_THE_LUN)
def test_a_portal_that_loses_the_lun_costs_no_lease(lab, fault):
    rig = Rig(lab, "tgt", portals=2)
    vm = rig.start()
    portal = rig.carrier(vm)
    with getattr(portal, fault)():
        vm.disk.write(2, 8 * MiB)
        rig.pass_heartbeats(6)
        assert path_of(vm, portal)["state"] == "down"
    assert vm.disk.values(8 * MiB) == {2} and not lease_states(vm)


def test_each_portal_may_have_its_own_target_name_and_lun_number(lab):
    rig = Rig(lab, portals=2)
    first, second = rig.array.portals
    second.iqn, second.lun_offset = "iqn.2026-01.test.lab:second-port", 7
    place = second.place(rig.direct.lun)
    vm = rig.start(portals=[place])
    first.is_reachable = False
    first.drop()
    assert rig.carrier(vm) is second
    vm.quit()
    run("vmfsctl", "info", "--portal", place, rig.volume.lun)
    url = f"vmfs:{rig.volume.lun}?portal={place}#/disk"
    run("qemu-io", "-f", "raw", "-c", "read -P 1 0 1M", url)


def test_a_temporary_redirect_is_asked_for_again_at_each_login(lab):
    rig = Rig(lab, portals=3)
    group, first, second = rig.array.portals
    group.redirect_to = first
    vm = rig.start(portals=[])
    assert rig.carrier(vm) is first
    group.redirect_to, first.is_reachable = second, False
    first.drop()
    assert rig.carrier(vm) is second


def test_a_write_held_behind_a_redirect_is_ended_although_the_redirect_has_moved(lab):
    rig = Rig(lab, portals=3)
    group, first, second = rig.array.portals
    group.redirect_to = first
    vm = rig.start(portals=[])
    first.answers_pings = False
    held = rig.array.hold(writes_of(2))
    write = vm.disk.begin_write(2)
    held.wait()
    group.redirect_to = second
    write.wait()
    vm.disk.write(3)
    let_land(held)
    assert vm.disk.values() == {3}
    assert sum(login.portal == second.index for login in rig.array.logins) <= 10
