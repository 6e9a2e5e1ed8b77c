"""vmfsctl import, judged by opening what it made with the arguments that it printed."""

import json
import shlex

import pytest

from harness import guest_image
from harness.paths import GiB, KiB, MiB
from harness.process import run, run_failing, run_json, wait_for
from harness.qemu import virtio_blk
from system.esxi import vms, vmware


def formatted(lab, kind="file"):
    lun = lab.lun(kind, GiB)
    run("vmfsctl", "format", lun)
    return lun


def imported(*words):
    return run_json("vmfsctl", "import", "--json", *words)


def check_disk(lab, arguments, image, node="scsi0-0"):
    socket = lab.new_folder("nbd") / "socket"
    daemon = lab.storage_daemon(*(word.replace("-blockdev", "--blockdev") for word in arguments))
    daemon.qmp("nbd-server-start", addr={"type": "unix", "data": {"path": str(socket)}})
    daemon.qmp("block-export-add", type="nbd", id="disk", node_name=node, name="")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", f"nbd+unix://?socket={socket}", image)
    daemon.quit()


def check_first_disk(lab, report, image, vm=0):
    check_disk(lab, report["vms"][vm]["disks"][0]["arguments"], image)


def plain_vm(lab, name="vm", size=32 * MiB, **flat):
    image = vmware.image_with(lab, size, [0, 5 * MiB, size - MiB])
    files = vms.base_disk(f"/{name}/{name}", image, **flat)
    return {f"/{name}/{name}.vmx": vms.vmx(name, f"{name}.vmdk"), **files}, image


def vm_with_snapshots(lab, **top):
    """Its files, and a raw image of each link, from the base up."""
    files, base = plain_vm(lab, thick=True, lock=2)
    first, one = vms.snapshot(
        lab, "/vm/vm-000001", "vmfsSparse", base, [0, 9 * MiB], "vm.vmdk", "0000bbbb", lock=2
    )
    hint = "/vmfs/volumes/datastore1/vm/vm-000001.vmdk"
    second, two = vms.snapshot(
        lab, "/vm/vm-000002", "seSparse", one, [0, 8 * KiB], hint, "0000cccc", "0000bbbb", **top
    )
    files |= first | second | {"/vm/vm.vmx": vms.vmx("vm", "vm-000002.vmdk")}
    files |= {"/vm/vm.nvram": {"text": "nvram"}, "/vm/vm-1234.vswp": {"text": "swap"}}
    return files, [base, one, two]


def test_stock_qemu_agrees_with_the_tests_own_deltas(lab):
    files, images = vm_with_snapshots(lab)
    for path, file in files.items():
        copy = lab.dir / path.split("/")[-1]
        if "text" in file:
            copy.write_text(file["text"].replace("/vmfs/volumes/datastore1/vm/", ""))
        else:
            copy.symlink_to(file["source"])
    run("qemu-img", "compare", "-f", "vmdk", "-F", "raw", lab.dir / "vm-000002.vmdk", images[2])


def test_the_disks_under_a_running_vms_snapshot_open_in_place(lab):
    files, images = vm_with_snapshots(lab, lock=1, host_has_slot=False)
    volume = vmware.build(lab, files)
    compare = ["qemu-img", "compare", "-f", "vmdk-chain", "-F", "raw"]
    run(*compare, volume.url("/vm/vm-000001.vmdk"), images[1])
    assert "held for writing" in run_failing(*compare, volume.url("/vm/vm-000002.vmdk"), images[2])
    volume.poke("/vm/vm-000002-sesparse.vmdk", 0x24, "<I", 0)
    run(*compare, volume.url("/vm/vm-000002.vmdk"), images[2])


@pytest.mark.parametrize("version", [5, 6])
def test_a_full_copy_keeps_snapshots_and_holes_and_needs_no_old_lun(lab, version):
    files, images = vm_with_snapshots(lab)
    volume, lun = vmware.build(lab, files, version), formatted(lab)
    free = run_json("vmfsctl", "info", "--json", lun)["free-bytes"]
    report = imported("--verify", volume.url("/vm"), f"vmfs:{lun}#/")
    volume.luns[0].unlink()
    check_first_disk(lab, report, images[2])
    for name, image in zip(["vm", "vm-000001"], images):
        copy = f"vmfs:{lun}#/vm/{name}.vmdk"
        run("qemu-img", "compare", "-f", "vmdk-chain", "-F", "raw", copy, image)
    assert free - run_json("vmfsctl", "info", "--json", lun)["free-bytes"] < 16 * MiB
    listing = run("vmfsctl", "ls", f"vmfs:{lun}#/vm").stdout
    assert "vm.nvram" in listing and "vswp" not in listing and "importing" not in listing


def test_an_instant_import_copies_no_disk_data(lab):
    files, images = vm_with_snapshots(lab)
    volume, lun = vmware.build(lab, files), formatted(lab)
    report = imported("--instant", volume.url("/vm"), f"vmfs:{lun}#/vm")
    assert report["copied-bytes"] < 4 * KiB
    check_first_disk(lab, report, images[2])
    assert imported("--instant", volume.url("/vm"), f"vmfs:{lun}#/vm")["vms"] == report["vms"]
    assert "already" in run_failing("vmfsctl", "import", volume.url("/vm"), f"vmfs:{lun}#/vm")


def test_an_instant_import_takes_a_disk_over_2_tib(lab):
    files, image = plain_vm(lab, size=2049 * GiB)
    report = imported("--instant", vmware.build(lab, files).url("/vm"), lab.memory_dir / "vm")
    vm = lab.qemu(*report["vms"][0]["disks"][0]["arguments"])
    vm.io("scsi0-0", "write -P 7 2048G 4k")
    vm.io("scsi0-0", "read -P 7 2048G 4k")


@pytest.mark.parametrize("thick", [False, True])
@pytest.mark.parametrize("maker", ["import", "qemu-img"])
def test_streaming_copies_neither_holes_nor_blocks_to_be_zeroed(lab, maker, thick):
    """The import's delta can mark a grain as zeros, and the vmfsSparse one cannot."""
    files, image = plain_vm(lab, size=512 * MiB, thick=thick)
    old, new = vmware.build(lab, files).url("/vm"), f"vmfs:{formatted(lab)}#/vm"
    if maker == "import":
        imported("--instant", old, new)
    else:
        parent = ["-b", f"{old}/vm.vmdk", "-F", "vmdk-chain"]
        run("qemu-img", "create", "-f", "vmdk-chain", *parent, f"{new}/vm.vmdk")
    vm = lab.qemu("-drive", f"if=none,id=disk,format=vmdk-chain,allow={old},file={new}/vm.vmdk")
    vm.qmp("block-stream", device="disk")
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.quit()
    # Three blocks hold data. The size counts too, for a later copy that keeps no holes.
    entries = run_json("vmfsctl", "ls", "--json", new)
    for measure in ("size", "allocated-bytes"):
        assert 3 * 64 * KiB <= sum(entry[measure] for entry in entries) <= 5 * MiB, entries
    run("qemu-img", "compare", "-f", "vmdk-chain", "-F", "raw", f"{new}/vm.vmdk", image)


@pytest.mark.parametrize("mode", [[], ["--instant"]])
def test_the_printed_arguments_survive_a_shell_whatever_the_names(lab, mode):
    name = "Büro, #1 $(it's)"
    files, image = plain_vm(lab, name)
    volume, lun = vmware.build(lab, files), formatted(lab)
    printed = run("vmfsctl", "import", *mode, volume.url(f"/{name}"), f"vmfs:{lun}#/").stdout
    check_disk(lab, shlex.split(printed, comments=True), image)


def linked_clone(lab):
    files, base = plain_vm(lab, "template")
    hint = "/vmfs/volumes/60000001-00000002-abcd-020000000001/template/template.vmdk"
    delta, image = vms.snapshot(lab, "/clone/clone", "seSparse", base, [0], hint, "0000bbbb")
    return files | delta | {"/clone/clone.vmx": vms.vmx("clone", "clone.vmdk")}, image


@pytest.mark.parametrize("mode", [[], ["--instant"]])
def test_a_linked_clone_finds_its_parent_in_another_folder(lab, mode):
    files, image = linked_clone(lab)
    volume = vmware.build(lab, files)
    report = imported(*mode, volume.url("/clone"), lab.dir / "clone")
    if not mode:
        volume.luns[0].unlink()
    check_first_disk(lab, report, image)


def test_a_whole_datastore_is_imported_but_for_its_running_vm(lab):
    files, image = linked_clone(lab)
    files |= plain_vm(lab, "running", lock=1, host_has_slot=False)[0]
    files |= {"/iso/linux/a.iso": {"text": "iso"}, "/iso/away": {"link": "/etc/passwd"}}
    volume, target = vmware.build(lab, files), lab.dir / "all"
    done = run("vmfsctl", "import", "--json", "--verify", volume.url("/"), target, check=False)
    report = json.loads(done.stdout)
    assert done.returncode == 1 and [vm["name"] for vm in report["vms"]] == ["clone", "template"]
    assert len(report["problems"]) == 1 and "192.0.2.1" in report["problems"][0]
    assert any("/iso/away is left out" in note for note in report["notes"])
    assert sorted(path.name for path in target.iterdir()) == ["clone", "iso", "template"]
    assert (target / "iso/linux/a.iso").read_text() == "iso"
    check_first_disk(lab, report, image)

    volume.poke("/running/running-flat.vmdk", 0x24, "<I", 0)
    again = imported(volume.url("/"), target)
    assert len(again["vms"]) == 3 and again["copied-bytes"] < 4 * MiB


def test_a_disk_on_another_datastore_needs_that_datastore(lab):
    other_files, image = plain_vm(lab, "data")
    other = vmware.build(lab, other_files, 5, label="second", identity=2)
    files = {"/vm/vm.vmx": vms.vmx("vm", "/vmfs/volumes/second/data/data.vmdk")}
    url = vmware.build(lab, files).url("/vm")
    assert "--datastore" in run_failing("vmfsctl", "import", url, lab.dir / "vm")
    assert not (lab.dir / "vm").exists()
    check_first_disk(lab, imported("--datastore", other.luns[0], url, lab.dir / "vm"), image)


def test_a_raw_device_map_is_named_and_left_out(lab):
    files, _ = plain_vm(lab)
    text = vmware.flat_descriptor("lun-rdm.vmdk", GiB).replace(" VMFS ", " VMFSRDM ")
    files["/vm/lun.vmdk"] = {"text": text.replace('"vmfs"', '"vmfsRawDeviceMap"')}
    files["/vm/lun-rdm.vmdk"] = {"raw_device_size": GiB}
    files["/vm/vm.vmx"] = vms.vmx("vm", "vm.vmdk", "lun.vmdk")
    report = imported(vmware.build(lab, files).url("/vm"), lab.dir / "vm")
    assert [disk["slot"] for disk in report["vms"][0]["disks"]] == ["scsi0:0"]
    assert "scsi0:1" in report["notes"][0] and "ID 60010203" in report["notes"][0]


def test_a_broken_chain_is_refused_before_anything_is_written(lab):
    files, _ = vm_with_snapshots(lab)
    files["/vm/vm.vmdk"]["text"] = files["/vm/vm.vmdk"]["text"].replace("0000aaaa", "0000dddd")
    error = run_failing("vmfsctl", "import", vmware.build(lab, files).url("/vm"), lab.dir / "vm")
    assert "0000aaaa" in error and "0000dddd" in error and not (lab.dir / "vm").exists()


def test_no_file_is_ever_overwritten(lab):
    volume, target = vmware.build(lab, plain_vm(lab)[0]), lab.new_folder("vm")
    (target / "vm.vmx").write_text("mine")
    assert "vm.vmx" in run_failing("vmfsctl", "import", volume.url("/vm"), target)
    assert [path.read_text() for path in target.iterdir()] == ["mine"]

    (target / "vm.vmx").unlink()
    imported(volume.url("/vm"), target)
    with (target / "vm-flat.vmdk").open("r+b") as file:
        file.seek(20 * MiB + 3)
        file.write(b"the guest's write")
    assert imported(volume.url("/vm"), target)["copied-bytes"] == 0
    error = run_failing("vmfsctl", "import", "--verify", volume.url("/vm"), target)
    assert f"offset {20 * MiB + 3}" in error
    volume.poke("/vm/vm-flat.vmdk", 4096 + 0x2C, "<I", 1)
    assert "has changed" in run_failing("vmfsctl", "import", volume.url("/vm"), target)
    assert b"the guest's write" in (target / "vm-flat.vmdk").read_bytes()


@pytest.mark.parametrize("source_changes", [False, True])
def test_a_killed_copy_goes_on_where_it_was(lab, source_changes):
    size = 256 * MiB
    image = vmware.image_with(lab, size, range(0, size, MiB), 512)
    files = {"/vm/vm.vmx": vms.vmx("vm", "vm.vmdk"), **vms.base_disk("/vm/vm", image)}
    volume, target = vmware.build(lab, files), lab.memory_dir / "vm"
    lun = lab.target("tgt", images=volume.luns).luns[0]
    proxy = lab.proxy(lun.portal)
    first = lab.spawn("vmfsctl", "import", f"vmfs:{lun.through(proxy.portal)}#/vm", target)
    wait_for((target / "vm-flat.vmdk.importing").exists, "the copy to start", interval=0.001)
    proxy.delay(0.15)

    def checkpoint():
        first.require_running()
        return int((target / ".vmfsctl-import").read_text().splitlines()[-1].split()[0])

    wait_for(checkpoint, "a checkpoint")
    first.kill()
    done = int((target / ".vmfsctl-import").read_text().splitlines()[-1].split()[0])
    assert not (target / "vm-flat.vmdk").exists() and not (target / "vm.vmx").exists()
    if source_changes:
        volume.poke("/vm/vm-flat.vmdk", 4096 + 0x2C, "<I", 1)
    report = imported("--verify", f"vmfs:{lun}#/vm", target)
    assert report["copied-bytes"] // MiB == (size if source_changes else size - done) // MiB
    check_first_disk(lab, report, image)


def test_a_guest_boots_from_the_old_lun_and_outlives_it(lab):
    system = lab.sparse_file(0)
    guest_image.write_bootable_disk(system, 96 * MiB)
    data = vmware.image_with(lab, 32 * MiB, range(0, 32 * MiB, 3 * MiB), MiB)
    files = vms.base_disk("/vm/vm", system, scattered=True) | vms.base_disk("/vm/data", data)
    delta, data = vms.snapshot(lab, "/vm/data-1", "seSparse", data, [0], "data.vmdk", "0000bbbb")
    files |= delta | {"/vm/vm.vmx": vms.vmx("vm", "vm.vmdk", "data-1.vmdk")}
    old_disk = vmware.partitioned(lab, vmware.build(lab, files).luns[0])
    untouched = old_disk.stat().st_mtime_ns
    old, new = lab.target("tgt", images=[old_disk]), formatted(lab, "istgt")

    disks = imported("--instant", f"vmfs:{old.luns[0]}#/vm", f"vmfs:{new}#/vm")["vms"][0]["disks"]
    arguments = [w for disk in disks for w in disk["arguments"] + virtio_blk(disk["node-name"])]
    guest = lab.guest(*arguments, from_disk=True)
    load = guest.start_workload("/workload", size=8 * MiB)
    for disk in disks:
        node = disk["node-name"]
        guest.vm.qmp("block-stream", job_id=f"pull-{node}", device=node, speed=MiB)
    load.advance()
    jobs = guest.vm.qmp("query-block-jobs")
    for job in jobs:
        guest.vm.qmp("block-job-set-speed", device=job["device"], speed=0)
    for _ in disks:
        assert "error" not in guest.vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    assert jobs

    old.stop()
    assert old_disk.stat().st_mtime_ns == untouched
    old_disk.unlink()
    load.advance()
    load.finish()
    guest.sh("sync; echo 3 >/proc/sys/vm/drop_caches")
    for inside, outside in [("/boot/vmlinuz", guest_image.kernel()), ("/dev/vdb", data)]:
        assert guest.sh(f"md5sum {inside}")[:32] == run("md5sum", outside).stdout[:32]
    guest.vm.quit()

    check_disk(lab, disks[1]["arguments"], data, "scsi0-1")
    load.check(lab.guest(*arguments, from_disk=True))


def test_an_instant_import_over_chap_must_name_qemus_secret(lab):
    files, _ = plain_vm(lab)
    (password := lab.dir / "password").write_text("twelve-chars")
    chap = ("kvm", "twelve-chars")
    old = lab.target("tgt", images=vmware.build(lab, files).luns, chap=chap).luns[0]
    words = ["vmfsctl", "import", "--instant", "--user", "kvm", "--password-file", password]
    assert "password-secret" in run_failing(*words, f"vmfs:{old}#/vm", lab.dir / "vm")
    assert not (lab.dir / "vm").exists()
    printed = run(*words, f"vmfs:{old}?password-secret=chap#/vm", lab.dir / "vm").stdout
    secret = ["-object", f"secret,id=chap,file={password}"]
    lab.qemu(*secret, *shlex.split(printed, comments=True)).io("scsi0-0", "read 0 4k")
