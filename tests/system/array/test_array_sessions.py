"""How many sessions a process keeps, when it makes them, and that it ends them."""

import os

import pytest
from array_rig import Rig, lease_states

from harness.paths import MiB
from harness.process import run, run_failing, wait_for
from harness.qemu import blockdev, migrate

AT_REST = {"istgt": 2, "tgt": 3}


def wait_for_sessions(array, count):
    wait_for(lambda: len(array.sessions) == count, f"{count} sessions", timeout=10)


def refuse_logins(array):
    for portal in array.portals:
        portal.is_reachable = False


@pytest.mark.parametrize("kind", AT_REST)
def test_a_vm_with_four_portals_rests_on_one_with_few_sessions(lab, kind):
    rig = Rig(lab, kind, portals=4, heartbeat_ms=200)
    rig.start()
    wait_for_sessions(rig.array, AT_REST[kind])
    (used,) = {session.portal for session in rig.array.sessions}
    assert {login.portal for login in rig.array.logins} == {0, 1, 2, 3}
    logins, seen = len(rig.array.logins), rig.array.watch()
    rig.pass_heartbeats(10)
    assert {command.portal for command in seen.commands} == {used}
    assert len(rig.array.logins) == logins


def test_vms_spread_over_the_portals_and_fit_a_tight_session_limit(lab):
    rig, count = Rig(lab, portals=4, heartbeat_ms=1000), 10
    rig.array.session_limit = 2 * count + 4
    vms = [rig.start(f"/disk{number}", io_timeout_ms=5000) for number in range(count)]
    wait_for_sessions(rig.array, 2 * count)
    assert len({rig.carrier(vm) for vm in vms}) > 1


def test_an_array_that_has_no_session_left_is_named_as_the_cause(lab):
    rig = Rig(lab)
    rig.array.session_limit = 0
    said = run_failing("vmfsctl", "info", "--io-timeout-ms", 500, rig.volume.lun)
    assert "session" in said or "resources" in said


@pytest.mark.parametrize("kind", AT_REST)
def test_neither_the_first_request_nor_a_second_file_needs_a_login(lab, kind):
    rig = Rig(lab, kind, portals=2)
    vm = rig.open(io_timeout_ms=2000)
    logins = len(rig.array.logins)
    refuse_logins(rig.array)
    vm.disk.write(1)
    rig.add(vm, "second").write(1)
    assert len(rig.array.logins) == logins


@pytest.mark.parametrize("kind", AT_REST)
def test_a_migrations_destination_has_logged_in_before_the_hand_over(lab, kind):
    rig = Rig(lab, kind, portals=2)
    source = lab.qemu(*blockdev(rig.options(io_timeout_ms=2000)))
    source.io("disk", "write -P 1 0 1M")
    destination = source.successor()
    destination.qmp("query-status")
    rig.pass_heartbeats(1)
    refuse_logins(rig.array)
    migrate(source, destination)
    destination.io("disk", "read -P 1 0 1M")
    destination.io("disk", "write -f 8M 4k")


def test_an_iothread_borrows_a_session_until_it_has_its_own(lab):
    rig = Rig(lab, portals=2)
    vm = rig.start("/disk", "-object", "iothread,id=thread", io_timeout_ms=2000)
    wait_for_sessions(rig.array, 2)
    rig.array.session_limit = 2
    disk = rig.add(vm, "second", iothread="thread")
    disk.write(2)
    rig.array.session_limit = None
    wait_for(lambda: disk.values() == {2} and len(rig.array.sessions) == 3, "its own session")
    assert not lease_states(vm)


def test_iothreads_that_come_and_go_leave_no_session_or_descriptor(lab):
    rig = Rig(lab, "tgt")
    vm = rig.start()

    def cycle():
        vm.qmp("object-add", qom_type="iothread", id="thread")
        disk = rig.add(vm, "second", iothread="thread")
        disk.write(2)
        disk.close()
        rig.remove(vm, "second")
        vm.qmp("object-del", id="thread")

    def descriptors():
        return len(os.listdir(f"/proc/{vm.process.pid}/fd"))

    cycle()
    before = descriptors()
    for _ in range(15):
        cycle()
    wait_for(lambda: descriptors() <= before, "the descriptors to be closed", timeout=10)
    wait_for_sessions(rig.array, AT_REST["tgt"])


@pytest.mark.parametrize("kind", AT_REST)
def test_every_session_ends_with_a_logout(lab, kind):
    rig = Rig(lab, kind, portals=2)
    vm = rig.start("/disk", "-object", "iothread,id=thread")
    rig.add(vm, "second", iothread="thread").write(2)
    vm.quit()
    rig.volume.io("/disk", "read -P 1 0 1M")
    run("vmfsctl", "create", "--portal", rig.array.addresses[1], rig.volume.url("/new"), MiB)
    wait_for_sessions(rig.array, 0)
    assert [login for login in rig.array.logins if not login.logged_out] == []


def test_closing_the_last_file_ends_the_sessions(lab):
    rig = Rig(lab, portals=2)
    vm = lab.qemu(*blockdev(rig.options()))
    vm.io("disk", "write 0 4k")
    vm.qmp("blockdev-del", node_name="disk")
    wait_for_sessions(rig.array, 0)
    assert all(login.logged_out for login in rig.array.logins)
