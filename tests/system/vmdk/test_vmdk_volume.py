"""Chains on a shared volume."""

import json

import pytest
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
    make = ["qemu-img", "create", "-f", OURS, "-F", OURS]
    assert "'allow'" in run_failing(*make, "-b", delta, new.url("/vm/next.vmdk"))
    chain = {"driver": OURS, "allow": [old.url("/vm")], "file": new.options("/vm/top.vmdk", "f")}
    run(*make, "-b", f"json:{json.dumps(chain)}", new.url("/vm/next.vmdk"))
    above = lab.qemu(*disk_on(new, "/vm/next.vmdk", allow=chain["allow"]))
    for command in THREE_LINKS:
        above.io("disk", command)
    above.quit()
    assert "'allow'" in run_failing("qemu-io", "-f", OURS, "-c", "read 0 512", delta)
    parent = {"driver": OURS, "file": old.options("/vm/top.vmdk", "old")}
    lab.qemu(*disk_on(new, "/vm/top.vmdk", backing=parent)).quit()

    vm = lab.qemu(*disk_on(new, "/vm/top.vmdk", allow=[old.url("/vm")]))
    vm.qmp("block-stream", device="disk", job_id="job")
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.quit()
    io(delta, *THREE_LINKS)


@pytest.mark.parametrize("form", ["url", "options"])
def test_extents_and_parents_log_in_with_the_descriptors_chap_secret(lab, form):
    (password := lab.dir / "password").write_text("twelve-chars")
    lun = lab.target("tgt", chap=("alice", "twelve-chars")).luns[0]
    login = ["--user", "alice", "--password-file", password]
    secret = ["--object", f"secret,id=chap,file={password}"]
    run("vmfsctl", "format", *login, lun)
    three_links(folder := lab.new_folder("vm"))
    run("vmfsctl", "cp", "-r", *login, folder, f"vmfs:{lun}#/vm")
    url = f"vmfs:{lun}?user=alice&password-secret=chap#/vm/"
    run("qemu-img", "create", *secret, "-f", OURS, "-F", OURS, "-b", url + "top.vmdk", url + "new")

    file = Volume(lun, 0).options("/vm/new", "file", user="alice", password_secret="chap")
    if form == "url":
        vm = lab.qemu(*secret, "-drive", f"if=none,node-name=disk,format={OURS},file={url}new")
    else:
        vm = lab.qemu(*secret, *blockdev(driver=OURS, node_name="disk", file=file))
    for command in (*THREE_LINKS, "write -P 4 4M 512"):
        vm.io("disk", command)
    assert "twelve-chars" not in json.dumps(vm.qmp("query-named-block-nodes"))
    vm.quit()
    run("vmfsctl", "vmdk", "tree", "--check", *login, f"vmfs:{lun}#/vm")
    run("vmfsctl", "cp", "-r", *login, f"vmfs:{lun}#/vm", lab.dir / "back")
    assert 'parentFileNameHint="top.vmdk"' in (lab.dir / "back/new").read_text()
    io(lab.dir / "back/new", *THREE_LINKS, "read -P 4 4M 512")


def test_a_new_delta_never_overwrites_its_parent_on_a_volume(lab):
    volume = Volume.format(lab.lun("file"))
    io(base := create(volume.url("/vm/base.vmdk")), "write -P 1 0 512")
    words = ["-f", OURS, "-F", OURS, "-b", "./base.vmdk", volume.url("/vm/../vm/base.vmdk")]
    assert "overwrite its parent" in run_failing("qemu-img", "create", *words)
    io(base, "read -P 1 0 512")


def test_blockdev_create_names_the_extents_and_the_parent_on_a_volume(lab):
    volume = Volume.format(lab.lun("file"))
    io(base := create(volume.url("/vm/base.vmdk"), options="subformat=vmfs"), "write -P 1 0 1024")
    vm = lab.qemu()
    for name in ("top", "top-delta"):
        volume.create(f"/vm/{name}.vmdk", 0)
        vm.qmp("blockdev-add", volume.options(f"/vm/{name}.vmdk", name))
    disk = {"file": "top", "extents": ["top-delta"], "size": 8 * MiB, "backing-file": base}
    vm.qmp("blockdev-create", job_id="job", options={"driver": OURS, **disk})
    vm.qmp.event("JOB_STATUS_CHANGE", status="concluded")
    assert "error" not in vm.qmp("query-jobs")[0]
    vm.quit()
    io(volume.url("/vm/top.vmdk"), "write -P 2 0 512", "read -P 1 512 512")
    run("vmfsctl", "cp", volume.url("/vm/top.vmdk"), lab.dir / "top.vmdk")
    assert 'parentFileNameHint="base.vmdk"' in (lab.dir / "top.vmdk").read_text()


@pytest.mark.parametrize(
    "kind, extent, mode",
    [
        ("vmfsRawDeviceMap", 'VMFSRDM "map"', "virtual"),
        ("vmfsPassthroughRawDeviceMap", 'VMFSRDM "map"', "physical"),
        ("vmfsRaw", 'VMFSRAW "map"', "virtual"),
        ("fullDevice", 'FLAT "map" 0', "virtual"),
        ("partitionedDevice", 'FLAT "/vm/map" 0', "virtual"),
    ],
)
def test_a_device_backed_disk_opens_on_an_rdm_file(lab, kind, extent, mode):
    own, device = lab.target("tgt", sizes=[256 * MiB, 8 * MiB]).luns
    volume = Volume.format(own)
    run("vmfsctl", "mkdir", volume.url("/vm"))
    run("vmfsctl", "rdm", "--mode", mode, volume.url("/vm/map"), device)
    text = f'CID=12345678\ncreateType="{kind}"\nRW {8 * MiB // 512} {extent}\n'
    (lab.dir / "disk.vmdk").write_text(text)
    run("vmfsctl", "cp", lab.dir / "disk.vmdk", disk := volume.url("/vm/disk.vmdk"))
    io(disk, f"write -P 1 {8 * MiB - 1024} 1024")
    io(create(volume.url("/vm/top.vmdk"), parent=disk), f"write -P 2 {8 * MiB - 512} 512")
    top = [f"read -P 1 {8 * MiB - 1024} 512", f"read -P 2 {8 * MiB - 512} 512"]
    io(volume.url("/vm/top.vmdk"), *top)
    assert device.backing.read_bytes() == bytes(8 * MiB - 1024) + b"\1" * 1024
    run("vmfsctl", "vmdk", "tree", "--check", volume.url("/vm"))
    volume.check()
