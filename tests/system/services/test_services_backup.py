"""Changed-block tracking and block lists."""

import time

import pytest
from blocklist_client import BlockListClient, LeaseEnded

from harness.paths import KiB, MiB
from harness.process import run, run_failing
from harness.qemu import migrate
from harness.qmp import QmpError
from harness.volume import FAST_HEARTBEAT_MS, Volume


def bitmaps(vm):
    (node,) = [n for n in vm.qmp("query-named-block-nodes") if n["node-name"] == "disk"]
    found = node.get("dirty-bitmaps", [])
    return {b["name"]: "inconsistent" if b.get("inconsistent") else b["count"] for b in found}


def same(one, other, kind="raw"):
    run("qemu-img", "compare", "-f", "raw", "-F", kind, one, other)


def back_up(vm, image, backing=None, **options):
    overlay = ["-b", backing, "-F", "qcow2"] if backing else []
    run("qemu-img", "create", "-f", "qcow2", *overlay, image, "64M")
    file = {"driver": "file", "filename": str(image)}
    vm.qmp("blockdev-add", driver="qcow2", node_name="target", file=file)
    vm.qmp.events.clear()
    vm.qmp("blockdev-backup", job_id="backup", device="disk", target="target", **options)
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.qmp("blockdev-del", node_name="target")


def test_a_full_and_an_incremental_backup_restore_after_restart_and_migration(lab):
    volume = Volume.format(lab.lun("istgt"))
    disk = volume.create("/disk", 64 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk"))
    vm.io("disk", "write -P 1 0 16M")
    vm.qmp("block-dirty-bitmap-add", node="disk", name="nightly", persistent=True)
    vm.qmp("block-dirty-bitmap-add", node="disk", name="off", persistent=True, disabled=True)
    full, increment = lab.dir / "full.qcow2", lab.dir / "increment.qcow2"
    back_up(vm, full, sync="full")
    vm.qmp("vmfs-cluster-snapshot", snapshots=[{"node-name": "disk", "path": "/at-full"}])
    vm.io("disk", "write -P 2 1M 4k")
    vm.quit()

    volume.io("/disk", "write -P 3 30M 4k")
    vm = lab.qemu(*volume.blockdev("/disk"))
    vm.io("disk", "discard 8M 64k")
    destination = vm.successor()
    migrate(vm, destination)
    vm.quit()
    destination.io("disk", "write -z 9M 64k")
    assert bitmaps(destination) == {"nightly": 4 * 64 * KiB, "off": 0}
    back_up(destination, increment, full, sync="incremental", bitmap="nightly")
    assert bitmaps(destination)["nightly"] == 0
    destination.quit()

    assert increment.stat().st_size < MiB
    for image, original in ((full, volume.url("/at-full")), (increment, disk)):
        run("qemu-img", "convert", image, volume.url("/restored"))
        same(original, volume.url("/restored"))
    volume.check()


def test_bitmaps_are_inconsistent_after_a_crash_or_a_write_that_they_missed(lab):
    volume = Volume.format(lab.lun("file"), heartbeat_ms=FAST_HEARTBEAT_MS)
    disk = volume.create("/disk", 64 * MiB)
    run("vmfsctl", "snapshot", disk, volume.url("/blank"))

    def start():
        return lab.qemu(*volume.blockdev("/disk"))

    vm = start()
    vm.qmp("block-dirty-bitmap-add", node="disk", name="first", persistent=True)
    vm.io("disk", "write 0 4k")
    vm.kill()
    vm = start()
    assert bitmaps(vm) == {"first": "inconsistent"}
    with pytest.raises(QmpError, match="inconsistent"):
        vm.qmp("block-dirty-bitmap-clear", node="disk", name="first")
    vm.quit()

    run("qemu-img", "bitmap", "--remove", "-f", "vmfs-cluster", disk, "first")
    run("qemu-img", "bitmap", "--add", "-f", "vmfs-cluster", disk, "second")
    run("qemu-img", "info", disk)
    vm = start()
    assert bitmaps(vm) == {"second": 0}
    vm.quit()
    run("vmfsctl", "revert", disk, volume.url("/blank"))
    assert bitmaps(start()) == {"second": "inconsistent"}


def test_a_client_backs_up_and_restores_a_spanned_file_by_its_block_list(lab):
    luns = lab.target("tgt", [48 * MiB] * 2).luns
    volume = Volume.format(luns[0])
    run("vmfsctl", "grow", luns[0], "--add", luns[1])
    disk = volume.create("/disk", 128 * MiB)
    volume.io("/disk", "write -P 1 0 42M", "write -P 2 100M 4k")
    client = BlockListClient(lab, disk)
    assert {extent["lun"] for extent in client.list["extents"]} == {0, 1}
    assert "needs --writable" in client.ask("allocate 0 4096")["error"]
    assert "locked for reading" in run_failing("vmfsctl", "rm", disk)
    image = lab.dir / "backup.raw"
    client.back_up(image)
    client.release()
    same(disk, image)

    run("vmfsctl", "rm", disk)
    client = BlockListClient(lab, volume.create("/restored", 128 * MiB), "--writable")
    assert "ends at byte" in client.ask("allocate 127M 2M")["error"]
    client.ask("allocate 60M 3M")
    client.restore(image, [(0, 42 * MiB), (100 * MiB, 4096)])
    client.release()
    same(volume.url("/restored"), image)
    volume.check()


@pytest.mark.parametrize("ending", ["expiry", "kill"])
def test_a_lists_blocks_stay_put_until_well_after_its_lease(lab, ending):
    volume = Volume.format(lab.lun("istgt"), heartbeat_ms=FAST_HEARTBEAT_MS)
    disk = volume.create("/disk", 8 * MiB)
    volume.io("/disk", "write -P 1 0 8M")
    client = BlockListClient(lab, disk, "--lease-ms", 1000)
    if ending == "kill":
        client.server.kill()
    while run("vmfsctl", "rm", disk, check=False).returncode != 0:
        assert time.monotonic() < client.valid_until + 60
    assert time.monotonic() >= client.valid_until + 2
    with pytest.raises(LeaseEnded):
        client.back_up(lab.dir / "late.raw")
    if ending == "expiry":
        assert '"void":true' in client.server.stdout.readline()
        assert client.server.wait() == 1
    volume.check()


def test_bitmaps_follow_a_file_that_is_handed_back_and_forth(lab):
    volume = Volume.format(lab.lun("file"))
    volume.create("/disk", 64 * MiB)
    first = lab.storage_daemon(*volume.blockdev("/disk"))
    second = lab.storage_daemon(*volume.blockdev("/disk", active=False))
    first.qmp("block-dirty-bitmap-add", node="disk", name="nightly", persistent=True)
    exports = {daemon: daemon.export("disk") for daemon in (first, second)}
    for turn, (owner, heir) in enumerate([(first, second), (second, first), (first, first)], 1):
        run("qemu-io", "-f", "raw", "-c", f"write {turn}M 4k", exports[owner])
        owner.qmp("blockdev-set-active", node_name="disk", active=False)
        heir.qmp("blockdev-set-active", node_name="disk", active=True)
        assert bitmaps(heir) == {"nightly": turn * 64 * KiB}
