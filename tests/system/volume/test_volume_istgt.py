"""What istgt does that other targets do not, and must not be allowed to cost a lease."""

import random

import pytest

from harness.paths import KiB, MiB
from harness.pdu import DATA_OUT
from harness.process import run
from harness.volume import FAST_HEARTBEAT_MS, Volume, status, wait_for_lease


@pytest.mark.parametrize("kind, has_to_ask", [("istgt", False), ("tgt", True)])
def test_istgt_never_has_to_ask_for_the_data_of_a_write(lab, kind, has_to_ask):
    """It would serve nobody else meanwhile, and for 50 s if the writer died just then."""
    array = lab.array(lab.target(kind))
    volume = Volume.format(array.lun())
    (source := lab.dir / "source").write_bytes(random.Random(1).randbytes(2 * MiB + 300 * KiB))
    run("vmfsctl", "cp", source, volume.url("/copy"))
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", source, volume.url("/copy"))
    assert (DATA_OUT in array.requests) == has_to_ask


@pytest.mark.parametrize("paths", [1, 2])
def test_a_member_rejoins_although_each_login_takes_longer_than_its_lease(lab, paths):
    target = lab.target("istgt", portals=paths)
    volume = Volume.format(target.luns[0], heartbeat_ms=FAST_HEARTBEAT_MS)
    volume.create("/disk", 64 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk", portals=target.portals[1:]))
    vm.io("disk", "write -f -P 1 0 1M")
    slot = status(vm)["lease"]["slot"]
    target.quick_logins = False
    target.restart()
    vm.qmp.event("VMFS_CLUSTER_LEASE", state="fenced")
    vm.io("disk", "write -f -P 2 8M 1M")
    wait_for_lease(vm, "live")
    assert status(vm)["lease"]["slot"] == slot
    vm.quit()
    volume.io("/disk", "read -P 1 0 1M", "read -P 2 8M 1M")
