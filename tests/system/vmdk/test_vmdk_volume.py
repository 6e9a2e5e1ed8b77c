"""Chains on a shared volume."""

from vmdk_disks import OURS, STOCK, THREE_LINKS, check, create, guest_io, io, three_links

from harness.paths import MiB
from harness.process import run, run_failing
from harness.qemu import blockdev, virtio_blk
from harness.volume import Volume


def copy_in(folder, volume):
    run("vmfsctl", "mkdir", volume.url("/vm"))
    for path in folder.glob("*.vmdk"):
        run("vmfsctl", "cp", path, volume.url(f"/vm/{path.name}"))


def disk_on(volume, path, **more):
    return blockdev(driver=OURS, node_name="disk", file=volume.options(path, "file"), **more)


def test_a_guest_migrates_under_load_and_its_folder_goes_back(lab):
    volume = Volume.format(lab.lun("istgt"))
    three_links(lab.dir)
    copy_in(lab.dir, volume)
    guest = lab.guest(*disk_on(volume, "/vm/top.vmdk"), *virtio_blk("disk"))
    load = guest.start_workload("/dev/vda", size=4 * MiB, offset=4 * MiB)
    load.advance()
    guest.migrate()
    load.advance()
    load.finish()
    guest.vm.quit()
    volume.check()

    back = lab.new_folder("back")
    for path in lab.dir.glob("*.vmdk"):
        run("vmfsctl", "cp", volume.url(f"/vm/{path.name}"), back / path.name)
    check(back / "top.vmdk")
    io(back / "top.vmdk", *THREE_LINKS, driver=STOCK)
    run("qemu-img", "convert", "-f", STOCK, "-O", "raw", back / "top.vmdk", back / "raw")
    load.check_file(back / "raw")


def test_linked_clones_share_a_parent_and_own_their_tops(lab):
    volume = Volume.format(lab.lun("istgt"))
    base = create(volume.url("/golden/base.vmdk"), options="subformat=vmfs")
    io(base, "write -P 1 0 1024")
    hosts = []
    for number, parent in ((2, base), (3, "../golden/base.vmdk")):
        create(volume.url(f"/vm{number}/a b#%.vmdk"), parent=parent)
        hosts.append(lab.qemu(*disk_on(volume, f"/vm{number}/a b#%.vmdk")))
        hosts[-1].io("disk", f"write -P {number} 0 512")
    for number, host in enumerate(hosts, 2):
        host.io("disk", f"read -P {number} 0 512")
        host.io("disk", "read -P 1 512 512")
    top = volume.url("/vm2/a b#%.vmdk")
    assert "locked" in run_failing("qemu-io", "-r", "-f", OURS, "-c", "read 0 512", top)
    assert "locked" in run_failing("qemu-io", "-f", OURS, "-c", "write 0 512", base)
    assert "(in use)" in run("vmfsctl", "vmdk", "tree", volume.url("/vm2")).stdout


def test_snapshot_commit_and_consolidate_on_a_volume(lab):
    volume = Volume.format(lab.lun("istgt"))
    three_links(lab.dir)
    copy_in(lab.dir, volume)
    vm = lab.qemu(*disk_on(volume, "/vm/top.vmdk"), *virtio_blk("disk"))
    new = {"snapshot_file": volume.url("/vm/new.vmdk"), "snapshot_node_name": "new"}
    vm.qmp("blockdev-snapshot-sync", node_name="disk", format=OURS, **new)
    guest_io(vm, "write -P 4 4M 512")
    vm.qmp("block-commit", device="new", job_id="job", top_node="disk")
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.quit()
    io(volume.url("/vm/new.vmdk"), "read -P 4 4M 512", *THREE_LINKS)
    for name in ("mid", "mid-delta", "top", "top-delta"):
        run("vmfsctl", "rm", volume.url(f"/vm/{name}.vmdk"))
    run("vmfsctl", "vmdk", "consolidate", volume.url("/vm/new.vmdk"))
    io(volume.url("/vm/base.vmdk"), "read -P 4 4M 512", *THREE_LINKS)
    volume.check()


def test_a_parent_on_another_lun_is_allowed_or_named_and_then_streamed(lab):
    old, new = Volume.format(lab.lun("file")), Volume.format(lab.lun("file"))
    three_links(lab.dir)
    copy_in(lab.dir, old)
    delta = create(new.url("/vm/top.vmdk"), parent=old.url("/vm/top.vmdk"))
    assert "'allow'" in run_failing("qemu-io", "-f", OURS, "-c", "read 0 512", delta)
    parent = {"driver": OURS, "file": old.options("/vm/top.vmdk", "old")}
    lab.qemu(*disk_on(new, "/vm/top.vmdk", backing=parent)).quit()

    vm = lab.qemu(*disk_on(new, "/vm/top.vmdk", allow=[old.url("/vm")]))
    vm.qmp("block-stream", device="disk", job_id="job")
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.quit()
    io(delta, *THREE_LINKS)
