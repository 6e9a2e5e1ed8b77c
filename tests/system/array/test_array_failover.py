"""The whole array pauses, as when a controller fails over."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from array_rig import Rig, lease_states

from harness.qemu import blockdev, virtio_blk
from harness.qmp import QmpError
from harness.volume import DEFAULT_HEARTBEAT_MS, status, wait_for_lease

FAILOVER_SECONDS = 120


@contextlib.contextmanager
def would_be_opener(lab, url):
    """One process after another tries to write the file. None may succeed."""
    done, statuses = threading.Event(), []

    def keep_trying():
        while not done.wait(0.5):
            opener = lab.spawn("qemu-io", "-f", "raw", "-c", "write 0 4k", url)
            while opener.status() is None and not done.wait(0.1):
                pass
            opener.kill()
            statuses.append(opener.status())

    with ThreadPoolExecutor(1) as thread:
        trying = thread.submit(keep_trying)
        try:
            yield
        finally:
            done.set()
    trying.result()
    assert statuses and 0 not in statuses


def test_guests_go_on_by_themselves_after_a_failover_of_120_s(lab):
    """At the default settings, and so with the cases side by side."""
    cases = []
    for how, kind in (("held", "tgt"), ("not-ready", "istgt"), ("dropped", "istgt")):
        rig = Rig(lab, kind, portals=2, heartbeat_ms=DEFAULT_HEARTBEAT_MS)
        disk = virtio_blk("disk", werror="stop", rerror="stop")
        cases.append((how, rig, lab.guest(*blockdev(rig.options()), *disk)))
    loads = [guest.start_workload("/dev/vda") for _, _, guest in cases]
    for load in loads:
        load.advance(16)

    with contextlib.ExitStack() as openers:
        for _, rig, _ in cases:
            openers.enter_context(would_be_opener(lab, rig.volume.url("/disk")))
        time.sleep(2)
        with contextlib.ExitStack() as failovers:
            for how, rig, _ in cases:
                failovers.enter_context(rig.array.failover(how))
            time.sleep(FAILOVER_SECONDS)
        for (how, _, guest), load in zip(cases, loads):
            assert guest.vm.qmp.seen("BLOCK_IO_ERROR") == [], how
            load.advance(16)

    for (how, rig, guest), load in zip(cases, loads):
        load.finish()
        assert guest.vm.qmp.seen("BLOCK_IO_ERROR") == [], how
        assert lease_states(guest.vm) == {"fenced", "live"}, how
        rig.direct.check()


@pytest.mark.parametrize("how", ["held", "not-ready", "dropped"])
def test_a_member_that_saw_the_failover_leaves_the_others_time_to_return(lab, how):
    rig = Rig(lab, heartbeat_ms=200)
    network = lab.proxy(rig.array.addresses[0])
    slow = rig.start(lun=str(rig.volume.through(network.portal).lun))
    quick = rig.start("/other")
    with rig.array.failover(how):
        network.cut()
        rig.pass_heartbeats(10)
    wait_for_lease(quick, "live")

    def steal():
        with contextlib.suppress(QmpError):
            quick.qmp("blockdev-add", rig.options(node_name="stolen"))
            return "failed" not in quick.io("stolen", "write -P 9 0 4k", check=False)
        return False

    with ThreadPoolExecutor(1) as thread:
        theft = thread.submit(steal)
        time.sleep(2 * rig.volume.takeover_seconds)
        network.mend()
        assert not theft.result()
    assert slow.disk.values() == {1}
    assert "stale" not in lease_states(slow)


def test_members_come_back_from_a_restart_at_different_moments(lab):
    rig = Rig(lab, heartbeat_ms=1000)
    names = [f"iqn.2026-01.test.lab:host{number}" for number in range(8)]
    vms = [rig.start(f"/disk{n}", initiator_name=name) for n, name in enumerate(names)]
    slots = [status(vm)["lease"]["slot"] for vm in vms]
    with rig.array.failover("dropped"):
        writes = [vm.disk.begin_write(2) for vm in vms]
        rig.pass_heartbeats(3)
        before = len(rig.array.logins)
    for write in writes:
        write.wait()
    firsts = {login.name: login.time for login in reversed(rig.array.logins[before:])}
    assert max(firsts.values()) - min(firsts.values()) > 0.05
    assert [status(vm)["lease"]["slot"] for vm in vms] == slots
    rig.direct.check()
