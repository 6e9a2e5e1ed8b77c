"""Growth, spans, copies and raw device mappings, on real targets."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from harness.paths import MiB
from harness.process import run, run_failing, run_json
from harness.qemu import virtio_blk
from harness.qmp import QmpError
from harness.volume import FAST_HEARTBEAT_MS, Volume, status


def array_copy(lab, kind, luns):
    """The LUNs' bytes as of now, on a target of their own."""
    images = [lab.sparse_file(0) for _ in luns]
    for lun, image in zip(luns, images):
        run("cp", "--sparse=always", lun.backing, image)
    return lab.target(kind, images=images).luns


@pytest.mark.parametrize("kind", ["istgt", "tgt"])
def test_a_volume_grows_and_spans_under_a_running_vm(lab, kind):
    target = lab.target(kind, [64 * MiB] * 3)
    volume = Volume.format(target.luns[0])
    volume.create("/disk", 256 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk"))
    vm.io("disk", "write -P 1 0 48M")
    assert "No space left" in vm.io("disk", "write -P 2 48M 48M", check=False)
    assert "enlarge it on the array" in run_failing("vmfsctl", "grow", volume.lun)

    os.truncate(volume.lun.backing, 128 * MiB)
    target.restart()
    assert volume.report("grow")["added-bytes"] > 56 * MiB
    vm.io("disk", "write -P 2 48M 48M")
    run("vmfsctl", "grow", volume.lun, "--add", target.luns[1])
    vm.io("disk", "write -P 3 96M 64M")
    vm.qmp("vmfs-cluster-grow", node_name="disk", add=str(target.luns[2]))
    vm.io("disk", "write -P 4 160M 64M")
    assert status(vm)["volume"]["luns"] == [str(lun) for lun in target.luns]
    vm.quit()
    volume.io("/disk", *(f"read -P {n} {at}M 48M" for n, at in enumerate((0, 48, 96, 160), 1)))
    volume.check()


def test_a_spanned_lun_is_found_at_another_number_and_named_when_it_is_missing(lab):
    target = lab.target("tgt", [64 * MiB] * 2, chap=("backup", "twelve-chars"))
    password = lab.dir / "password"
    password.write_text("twelve-chars\n")
    head, second = target.luns

    def vmfsctl(runner, *words):
        return runner("vmfsctl", *words, "--user", "backup", "--password-file", password)

    vmfsctl(run, "format", head)
    vmfsctl(run, "grow", head, "--add", second)
    assert "LUN 2 of the spanned volume" in vmfsctl(run_failing, "info", second)
    assert "LUN 2 of the spanned volume" in vmfsctl(run_failing, "format", second)
    assert "LUN 2 of the volume" in vmfsctl(run_failing, "grow", head, "--force", "--add", second)

    target.remove_lun(second)
    missing = vmfsctl(run_failing, "info", head)
    assert "LUN 2 of the 2" in missing and str(second) in missing and "naa." in missing
    moved = replace(second, number=7)
    target.add_lun(moved)
    serial = f"{target.ports[0]}{second.number:03}"
    target.admin("logicalunit", "update", "--tid", 1, "--lun", 7, "--params", f"scsi_id={serial}")
    assert vmfsctl(run_json, "info", "--json", head)["luns"] == [str(head), str(moved)]


def test_foreign_data_and_a_shrunken_lun_are_refused(lab):
    volume = Volume.format(lab.lun("file", 64 * MiB))
    other = lab.lun("file", 64 * MiB)
    run("mkswap", other)
    assert "swap" in run_failing("vmfsctl", "grow", volume.lun, "--add", other)
    assert "at least 16 MiB" in run_failing(
        "vmfsctl", "grow", volume.lun, "--add", lab.lun("file", MiB)
    )
    run("vmfsctl", "grow", volume.lun, "--add", other, "--force")
    os.truncate(other.backing, 32 * MiB)
    assert f"of {other}, and the LUN has shrunk" in run_failing("vmfsctl", "info", volume.lun)


@pytest.mark.parametrize("kind", ["istgt", "tgt"])
def test_a_copy_of_a_span_in_use_is_read_and_then_resignatured_by_two_hosts(lab, kind):
    luns = lab.target(kind, [64 * MiB] * 2).luns
    volume = Volume.format(luns[0], heartbeat_ms=FAST_HEARTBEAT_MS)
    run("vmfsctl", "grow", luns[0], "--add", luns[1])
    volume.create("/disk", 80 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk"))
    vm.io("disk", "write -P 1 0 80M")
    vm.io("disk", "flush")
    head, second = array_copy(lab, kind, luns)
    vm.io("disk", "write -P 2 0 80M")

    assert "the copy of the device" in run_failing("vmfsctl", "info", head)
    assert "no LUN was named" in run_failing("vmfsctl", "resignature", "--moved", head)
    assert "it is the original" in run_failing("vmfsctl", "info", head, "--span", luns[1])
    assert run_json("vmfsctl", "info", "--json", head, "--span", second)["is-copy"]
    url = f"vmfs:{head}?span={second}#/disk"
    untouched = head.backing.read_bytes()
    run("qemu-io", "-r", "-f", "raw", "-c", "read -P 1 0 80M", url)
    assert "resignature" in run_failing("qemu-io", "-f", "raw", "-c", "write 0 4k", url)
    assert head.backing.read_bytes() == untouched

    command = ["vmfsctl", "resignature", "--json", head, "--span", second]
    with ThreadPoolExecutor(2) as hosts:
        uuids = {report["uuid"] for report in hosts.map(lambda _: run_json(*command), range(2))}
    copy = replace(volume, lun=head)
    assert uuids == {copy.report("info")["uuid"]} != {volume.report("info")["uuid"]}
    copy.io("/disk", "read -P 1 0 80M", "write -P 3 0 80M")
    vm.io("disk", "read -P 2 0 80M")
    copy.check()
    volume.check()


def test_a_moved_volume_keeps_its_identity(lab):
    volume = Volume.format(lab.lun("istgt"))
    volume.create("/disk", MiB)
    moved = replace(volume, lun=array_copy(lab, "istgt", [volume.lun])[0])
    assert "--moved" in run_failing("vmfsctl", "rm", moved.url("/disk"))
    run("vmfsctl", "resignature", "--moved", moved.lun)
    assert moved.report("info")["uuid"] == volume.report("info")["uuid"]
    run("vmfsctl", "rm", moved.url("/disk"))


def test_a_guest_with_virtual_and_physical_mappings_migrates(lab):
    volume = Volume.format(lab.lun("istgt"))
    target = lab.target("tgt", [32 * MiB] * 2)
    for mode, lun in zip(("virtual", "physical"), target.luns):
        run("vmfsctl", "rdm", "--mode", mode, volume.url(f"/{mode}"), lun)
    guest = lab.guest(
        *volume.blockdev("/virtual", "virtual"),
        *volume.blockdev("/physical", "physical"),
        *virtio_blk("virtual"),
        *("-device", "virtio-scsi-pci", "-device", "scsi-block,drive=physical"),
    )
    assert guest.sh("cat /sys/block/sda/device/vendor") == "IET"
    loads = [guest.start_workload(device) for device in ("/dev/vda", "/dev/sda")]
    assert "is locked by" in run_failing(
        "qemu-io", "-f", "raw", "-c", "read 0 4k", volume.url("/physical")
    )
    for _ in range(2):
        for load in loads:
            load.advance(32)
        guest.migrate()
    for load, lun in zip(loads, target.luns):
        load.finish()
        load.check_file(lun.backing)
    guest.sh("blkdiscard /dev/sda; blkdiscard /dev/vda")
    assert [lun.backing.stat().st_blocks for lun in target.luns] == [0, 0]
    guest.vm.quit()
    volume.check()


def test_bad_mappings_are_refused_and_a_missing_device_is_named(lab):
    target = lab.target("tgt", [64 * MiB] * 3)
    own, foreign, device = target.luns
    volume = Volume.format(own)
    Volume.format(foreign, "--label", "other")
    rdm = ("vmfsctl", "rdm", volume.url("/rdm"))
    assert "the volume's own LUNs" in run_failing(*rdm, own)
    assert "the volume other" in run_failing(*rdm, foreign)
    assert "only in virtual mode, from a volume in a file" in run_failing(*rdm, lab.lun("file"))
    run(*rdm, device)
    assert "stands for it already" in run_failing("vmfsctl", "rdm", volume.url("/again"), device)
    facts = run_json("vmfsctl", "stat", "--json", volume.url("/rdm"))
    assert (facts["size"], facts["rdm-mode"], facts["rdm-lun"]) == (
        64 * MiB,
        "virtual",
        str(device),
    )

    vm = lab.qemu("-device", "virtio-scsi-pci", *volume.blockdev("/rdm"))
    with pytest.raises(QmpError, match="SG_IO"):
        vm.qmp("device_add", driver="scsi-block", drive="disk")
    vm.quit()
    target.remove_lun(device)
    assert facts["rdm-device-id"] in run_failing("qemu-img", "info", volume.url("/rdm"))
    run("vmfsctl", "rm", volume.url("/rdm"))
    volume.check()
