"""Snapshots and clones, from vmfsctl and of a running VM."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.paths import GiB, MiB
from harness.process import run, run_failing, run_json
from harness.qemu import blockdev, virtio_blk
from harness.qmp import QmpError
from harness.volume import Volume


def stat(volume, path):
    return run_json("vmfsctl", "stat", "--json", volume.url(path))


def test_snapshots_are_written_reverted_to_and_deleted_in_any_order(lun):
    volume = Volume.format(lun)
    empty = volume.free_bytes()
    volume.create("/disk", GiB)
    volume.io("/disk", "write -P 1 0 8M")
    before = volume.free_bytes()
    run("vmfsctl", "snapshot", volume.url("/disk"), volume.url("/monday"))
    assert volume.free_bytes() == before
    assert stat(volume, "/monday")["shared-bytes"] == 8 * MiB
    info = volume.report("info")
    assert [info[f"{key}-bytes"] for key in ("provisioned", "allocated", "shared")] == [
        2 * GiB,
        8 * MiB,
        8 * MiB,
    ]

    volume.io("/disk", "write -P 2 1M 4k", "write -P 2 500M 4k")
    run("vmfsctl", "snapshot", volume.url("/disk"), volume.url("/tuesday"))
    volume.io("/monday", "write -P 3 0 512", "read -P 1 512 2M")
    volume.io("/disk", "write -P 4 0 2M")
    difference = run("vmfsctl", "diff", volume.url("/monday"), volume.url("/tuesday")).stdout
    assert difference.split() == [str(n) for n in (0, 4096, MiB, 4096, 500 * MiB, 4096)]

    run("vmfsctl", "rm", volume.url("/monday"))
    run("vmfsctl", "revert", volume.url("/disk"), volume.url("/tuesday"))
    run("vmfsctl", "rm", volume.url("/tuesday"))
    volume.io("/disk", "read -P 1 0 1M", "read -P 2 1M 4k", "read -P 1 1028k 6M")
    assert stat(volume, "/disk")["compactable-bytes"] == MiB
    assert run_json("vmfsctl", "compact", "--json", volume.url("/disk"))["freed-bytes"] == MiB
    assert volume.free_bytes() == empty - 9 * MiB
    volume.check()


def test_clones_of_one_template_are_made_and_written_by_many_hosts_at_once(lab):
    volume = Volume.format(lab.lun("istgt"))
    volume.create("/template", 64 * MiB)
    volume.io("/template", "write -P 9 0 16M")

    def clone(number):
        run("vmfsctl", "snapshot", volume.url("/template"), volume.url(f"/{number}"))
        volume.io(f"/{number}", *(f"write -P {number} {block}M 4k" for block in range(8)))

    with ThreadPoolExecutor(5) as hosts:
        list(hosts.map(clone, range(5)))
    for number in range(5):
        volume.io(f"/{number}", f"read -P {number} 7M 4k", "read -P 9 7172k 8M")
    volume.io("/template", "read -P 9 0 16M")
    volume.check()


def test_a_running_guests_disks_are_snapshotted_at_one_instant(lab):
    volume = Volume.format(lab.lun("istgt", 2 * GiB))
    volume.create("/a", 16 * MiB)
    run("qemu-img", "create", "-f", "qcow2", volume.url("/b"), "16M")
    guest = lab.guest(
        *volume.blockdev("/a", "a"),
        *volume.blockdev("/b", "file"),
        *blockdev(driver="qcow2", node_name="b", file="file"),
        *virtio_blk("a"),
        *virtio_blk("b"),
    )
    load = guest.start_workload("/dev/vda", 8 * MiB, offset=8 * MiB)
    # A number goes to one disk and then to the other, so at any instant they differ by 0 or 1.
    guest.sh(
        "(n=0; while n=$((n+1)); do for d in a b; do\n"
        "printf '%-4096s' $n | dd of=/dev/vd$d bs=4k iflag=fullblock oflag=direct\n"
        "done; done) >/dev/null 2>&1 &"
    )
    for number in range(4):
        load.advance(16)
        wanted = [{"node-name": disk, "path": f"/{disk}{number}"} for disk in "ab"]
        guest.vm.qmp("vmfs-cluster-snapshot", snapshots=wanted)
    guest.migrate()
    guest.vm.qmp("vmfs-cluster-remove", node_name="b", path="/b0")
    load.finish()

    def counter(path, kind):
        copy = lab.dir / "first"
        run(
            "qemu-img", "dd", "-f", kind, "bs=4k", "count=1", f"if={volume.url(path)}", f"of={copy}"
        )
        return int(copy.read_bytes().strip(b"\0 ") or 0)

    pairs = [(counter(f"/a{n}", "raw"), counter(f"/b{n}", "qcow2")) for n in (1, 2, 3)]
    assert all(a - b in (0, 1) for a, b in pairs) and pairs[2] > pairs[0], pairs
    run("qemu-img", "check", volume.url("/b3"))
    volume.check()


def test_a_stopped_vm_is_reverted_over_qmp(lab):
    volume = Volume.format(lab.lun("file"))
    volume.create("/disk", 16 * MiB)
    volume.create("/small", MiB)
    vm = lab.qemu(*volume.blockdev("/disk"), *virtio_blk("disk", share_rw=True))
    vm.io("disk", "write -P 1 0 64k")
    vm.qmp("vmfs-cluster-snapshot", snapshots=[{"source": "/disk", "path": "/good"}])
    vm.io("disk", "write -P 2 0 1M")
    vm.qmp("block-dirty-bitmap-add", node="disk", name="since")
    with pytest.raises(QmpError, match="stop the VM first"):
        vm.qmp("vmfs-cluster-revert", node_name="disk", snapshot="/good")
    vm.qmp("stop")
    with pytest.raises(QmpError, match="has 1048576 bytes"):
        vm.qmp("vmfs-cluster-revert", node_name="disk", snapshot="/small")
    vm.qmp("vmfs-cluster-revert", node_name="disk", snapshot="/good")
    vm.io("disk", "read -P 1 0 64k")
    vm.io("disk", "read -P 0 64k 1M")
    assert vm.qmp("query-named-block-nodes")[0]["dirty-bitmaps"][0]["count"] == 16 * MiB
    usage = vm.qmp("query-vmfs-cluster-usage", node_name="disk")
    assert usage["file"]["shared-bytes"] == usage["volume"]["shared-bytes"] == MiB
    vm.quit()
    volume.check()


def test_a_refused_snapshot_leaves_nothing_behind(lab):
    volume, other = (Volume.format(lab.lun("file")) for _ in range(2))
    for path in ("/a", "/b", "/taken"):
        volume.create(path, 4 * MiB)
        volume.io(path, "write -P 1 0 1M")
    snapshot = ("vmfsctl", "snapshot", volume.url("/a"))
    assert "/taken already exists" in run_failing(*snapshot, volume.url("/taken"))
    assert "between volumes, use cp" in run_failing(*snapshot, other.url("/copy"))
    assert "of itself" in run_failing(*snapshot, "--force", volume.url("/a"))
    assert "no such file" in run_failing(*snapshot, volume.url("/missing/copy"))
    before = volume.report("info")

    vm = lab.qemu(*volume.blockdev("/a", "a"), *volume.blockdev("/b", "b"))
    assert "vmfs-cluster-snapshot" in run_failing(*snapshot, volume.url("/copy"))
    for second in ("/taken", "/first"):
        wanted = [{"node-name": "a", "path": "/first"}, {"node-name": "b", "path": second}]
        with pytest.raises(QmpError, match=f"{second} already exists"):
            vm.qmp("vmfs-cluster-snapshot", snapshots=wanted)
    vm.quit()
    after = volume.report("info")
    assert all(after[key] == before[key] for key in ("free-files", "free-bytes", "shared-bytes"))
    volume.check()


def test_a_vmdk_with_extents_is_snapshotted_file_by_file_and_not_reverted_in_place(lab):
    volume = Volume.format(lab.lun("file"))
    run(
        "qemu-img",
        "create",
        "-f",
        "vmdk-chain",
        "-o",
        "subformat=vmfs",
        volume.url("/vm/a.vmdk"),
        "4M",
    )
    run("vmfsctl", "mkdir", volume.url("/monday"))
    vm = lab.qemu(
        *volume.blockdev("/vm/a.vmdk", "file"),
        *blockdev(driver="vmdk-chain", node_name="disk", file="file"),
    )
    vm.io("disk", "write -P 1 0 1M")
    with pytest.raises(QmpError, match="kept in several files"):
        vm.qmp("vmfs-cluster-snapshot", snapshots=[{"node-name": "disk", "path": "/vm/b.vmdk"}])
    files = [
        {"source": f"/vm/{name}", "path": f"/monday/{name}"} for name in ("a.vmdk", "a-flat.vmdk")
    ]
    vm.qmp("vmfs-cluster-snapshot", snapshots=files)
    vm.io("disk", "write -P 2 0 1M")
    run("qemu-io", "-f", "vmdk-chain", "-c", "read -P 1 0 1M", volume.url("/monday/a.vmdk"))
    with pytest.raises(QmpError, match="would not notice"):
        vm.qmp("vmfs-cluster-revert", node_name="disk", snapshot="/monday/a.vmdk")


def test_an_exported_file_is_not_reverted(lab):
    volume = Volume.format(lab.lun("file"))
    run("vmfsctl", "snapshot", volume.create("/disk", MiB), volume.url("/good"))
    daemon = lab.storage_daemon(*volume.blockdev("/disk"))
    daemon.export("disk")
    with pytest.raises(QmpError, match="end any export"):
        daemon.qmp("vmfs-cluster-revert", node_name="disk", snapshot="/good")
