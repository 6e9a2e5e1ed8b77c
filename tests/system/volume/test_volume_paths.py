"""Several portals to one LUN, and fencing by the array."""

import time

import pytest

from harness.paths import MiB
from harness.process import run, run_failing, wait_for
from harness.qemu import virtio_blk
from harness.qmp import QmpError
from harness.volume import Volume, status


def two_paths(lab, target, *flags, heartbeat_ms=500):
    """A volume, a QEMU that writes /disk through a proxy for each portal, and the proxies."""
    volume = Volume.format(target.luns[0], "--force", *flags, heartbeat_ms=heartbeat_ms)
    volume.create("/disk", 64 * MiB)
    first, second = proxies = [lab.proxy(portal) for portal in target.portals]
    node = volume.through(first.portal).blockdev("/disk", portals=[second.portal])
    vm = lab.qemu(*node, *virtio_blk("disk", share_rw=True))
    vm.io("disk", "write -f -P 1 0 1M")
    return volume, vm, proxies


def wait_for_paths(vm, *states):
    wanted = list(states)
    wait_for(lambda: [path["state"] for path in status(vm)["paths"]] == wanted, f"paths {wanted}")


def carrier(vm, proxies):
    """The index of the path that a write takes."""
    before = [proxy.sent for proxy in proxies]
    vm.io("disk", "write -P 1 0 1M")
    (index,) = [n for n, proxy in enumerate(proxies) if proxy.sent - before[n] >= MiB]
    return index


def strand_a_write(vm, proxy):
    proxy.strand()
    vm.qmp.hmp('qemu-io -d disk-device/virtio-backend "aio_write -P 2 0 4k"')
    wait_for(lambda: proxy.held() >= 4096, "the write to be in the network", interval=0.001)


@pytest.fixture(scope="module")
def lio(module_lab):
    return module_lab.target("lio", sizes=[128 * MiB] * 3, portals=2)


@pytest.mark.parametrize("kind, failure", [("istgt", "stall"), ("tgt", "cut"), ("tgt", "stall")])
def test_io_fails_over_and_back_and_nobody_is_fenced(lab, kind, failure):
    _, vm, proxies = two_paths(lab, lab.target(kind, portals=2), heartbeat_ms=700)
    first = carrier(vm, proxies)
    getattr(proxies[first], failure)()
    vm.io("disk", "write -f 8M 4k")
    vm.qmp.event("VMFS_CLUSTER_PATH", state="down")
    assert carrier(vm, proxies) == 1 - first
    renewals = status(vm)["lease"]["renewals"]
    wait_for(lambda: status(vm)["lease"]["renewals"] > renewals + 1, "heartbeats on the other")
    proxies[first].mend()
    wait_for_paths(vm, "optimized", "optimized")
    proxies[1 - first].cut()
    vm.io("disk", "write -f 8M 4k")
    assert carrier(vm, proxies) == first
    assert vm.qmp.seen("VMFS_CLUSTER_LEASE") == []


def test_a_write_given_up_on_one_path_does_not_land_after_a_later_one(lab):
    """It arrives late, but within the bound that the volume assumes: 5 s by default."""
    volume, vm, proxies = two_paths(lab, lab.target("istgt", portals=2), heartbeat_ms=1500)
    proxy = proxies[carrier(vm, proxies)]
    strand_a_write(vm, proxy)
    vm.qmp.event("VMFS_CLUSTER_PATH", state="down")
    time.sleep(0.3)
    assert "wrote 4096/4096" not in vm.process.output()
    proxy.deliver()
    vm.process.wait_for_output("wrote 4096/4096")
    vm.io("disk", "write -P 3 0 4k")
    vm.quit()
    volume.io("/disk", "read -P 3 0 4k")


def test_a_file_opens_while_its_first_portal_is_down(lab):
    target = lab.target("tgt", portals=2)
    volume, dead = Volume.format(target.luns[0]), lab.proxy(target.portals[0])
    volume.create("/disk", MiB)
    dead.cut()
    vm = lab.qemu(*volume.through(dead.portal).blockdev("/disk", portals=target.portals[1:]))
    vm.io("disk", "write 0 4k")
    wait_for_paths(vm, "down", "optimized")
    run("vmfsctl", "info", "--portal", target.portals[1], volume.through(dead.portal).lun)


def test_a_portal_that_leads_to_another_lun_is_refused(lab):
    ours, twin = lab.target("tgt"), lab.target("tgt")
    twin.iqn = ours.iqn
    twin.restart()
    volume = Volume.format(ours.luns[0])
    volume.create("/disk", MiB)
    with pytest.raises(QmpError, match="another LUN"):
        lab.qemu().qmp("blockdev-add", volume.options("/disk", portals=twin.portals))
    assert "another LUN" in run_failing("vmfsctl", "info", "--portal", twin.portals[0], volume.lun)


def test_io_follows_the_alua_states(lab, lio):
    _, vm, proxies = two_paths(lab, lio, heartbeat_ms=1000)
    for states, best in (
        (("non-optimized", "optimized"), 1),
        (("non-optimized", "standby"), 0),
        (("standby", "optimized"), 1),
        (("optimized", "non-optimized"), 0),
    ):
        lio.set_alua(best, states[best])
        lio.set_alua(1 - best, states[1 - best])
        vm.io("disk", "write 8M 4k")
        wait_for_paths(vm, *states)
        wait_for(lambda: carrier(vm, proxies) == best, f"I/O to move to path {best}", timeout=5)
    lio.set_alua(1, "optimized")
    vm.quit()


@pytest.mark.parametrize("fencing, number, survivor", [("array", 1, 3), ("lease", 2, 2)])
def test_only_array_fencing_stops_a_write_that_arrives_after_the_takeover(
    lab, lio, fencing, number, survivor
):
    """The second case is the limit that the docs state, and shows that the write does arrive."""
    lun = lio.luns[number]
    volume = Volume.format(lun, "--fencing", fencing, heartbeat_ms=300)
    volume.create("/disk", 64 * MiB)
    proxy = lab.proxy(lun.portal)
    vm = lab.qemu(
        *volume.through(proxy.portal).blockdev("/disk"), *virtio_blk("disk", share_rw=True)
    )
    vm.io("disk", "write -f -P 1 0 1M")
    strand_a_write(vm, proxy)
    vm.kill()
    volume.io("/disk", "read -P 1 0 4k", "write -P 3 0 4k")
    proxy.deliver()
    wait_for(proxy.idle, "the target to have the late write")
    volume.io("/disk", f"read -P {survivor} 0 4k")
