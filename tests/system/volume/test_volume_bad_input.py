"""Each mistake gets an error that names its cause, and changes nothing."""

import contextlib
import hashlib
import struct

import pytest

from harness.paths import MiB
from harness.process import free_port, run, run_failing
from harness.volume import Volume


@contextlib.contextmanager
def unchanged(lun):
    before = hashlib.sha1(lun.backing.read_bytes()).digest()
    yield
    assert hashlib.sha1(lun.backing.read_bytes()).digest() == before


def partition_table(label):
    return lambda image: run("/sbin/sfdisk", image, input=f"label: {label}\n,\n")


def lvm_label(image):
    """What pvcreate writes in sector 1; it would itself need a block device."""
    body = struct.pack("<I8s", 32, b"LVM2 001") + b"a" * 32 + struct.pack("<Q", 32 * MiB)
    body = body.ljust(492, b"\0")
    crc = 0xF597A6CF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320 if crc & 1 else 0)
    with image.open("r+b") as file:
        file.seek(512)
        file.write(struct.pack("<8sQI", b"LABELONE", 1, crc) + body)


OCCUPANTS = {
    "volume": lambda image: run("vmfsctl", "format", image),
    "gpt": partition_table("gpt"),
    "dos": partition_table("dos"),
    "LVM": lvm_label,
    "ext4": lambda image: run("/sbin/mkfs.ext4", "-q", "-F", image),
    "swap": lambda image: run("/sbin/mkswap", image),
}


@pytest.mark.parametrize("occupant", OCCUPANTS)
@pytest.mark.parametrize("kind", ["tgt", "file"])
def test_format_needs_force_to_overwrite_something(lab, kind, occupant):
    lun = lab.lun(kind, 32 * MiB)
    OCCUPANTS[occupant](lun.backing)
    with unchanged(lun):
        message = run_failing("vmfsctl", "format", lun)
    assert occupant.lower() in message.lower() and "--force" in message
    Volume.format(lun, "--force").check()
    # No old signature is left for another tool to act on.
    assert run("/sbin/blkid", "-p", lun.backing, check=False).stdout == ""


def test_format_refuses_live_members_even_with_force(lab, lun):
    volume = Volume.format(lun, heartbeat_ms=500)
    volume.create("/disk", MiB)
    vm = lab.qemu("-name", "web-7", *volume.blockdev("/disk"))
    vm.io("disk", "write -f -P 1 0 4k")
    assert "web-7" in run_failing("vmfsctl", "format", "--force", lun)
    vm.io("disk", "read -P 1 0 4k")
    vm.quit()
    volume.check()


@pytest.mark.parametrize(
    "flags, cause",
    [
        (["--locking", "ats"], "COMPARE AND WRITE"),
        (["--locking", "paxos"], "paxos"),
        (["--heartbeat-ms", "0"], "--heartbeat-ms"),
        (["--heartbeat-ms", "soon"], "--heartbeat-ms"),
        (["--label", "x" * 1000], "label"),
    ],
)
def test_format_refuses_settings_that_cannot_work(lab, flags, cause):
    lun = lab.lun("tgt", 32 * MiB)
    with unchanged(lun):
        assert cause in run_failing("vmfsctl", "format", lun, *flags)


def test_format_refuses_a_lun_that_is_too_small(lab):
    lun = lab.lun("file", 31 * MiB)
    with unchanged(lun):
        assert "32 MiB" in run_failing("vmfsctl", "format", lun)


def refusals(lun):
    """What each kind of program says when it cannot use this LUN."""
    url = f"vmfs:{lun}#/disk"
    return [
        run_failing("vmfsctl", "info", lun),
        run_failing("vmfsctl", "check", lun),
        run_failing("vmfsctl", "create", url, "1M"),
        run_failing("qemu-img", "create", url, "1M"),
        run_failing("qemu-io", "-c", "write 0 512", url),
    ]


def test_an_unformatted_lun_is_named_as_such(lab):
    lun = lab.lun("tgt", 32 * MiB)
    with unchanged(lun):
        assert all("vmfsctl format" in message for message in refusals(lun))


def test_an_unreachable_portal_is_named():
    portal = f"127.0.0.1:{free_port()}"
    for message in refusals(f"iscsi://{portal}/iqn.2026-01.test.lab:none/1"):
        assert portal in message and "refused" in message


def test_a_silent_portal_is_given_up_on(lab):
    lun = lab.lun("tgt")
    proxy = lab.proxy(lun.portal)
    proxy.stall()
    assert proxy.portal in run_failing("vmfsctl", "info", lun.through(proxy.portal), timeout=30)


def test_a_wrong_target_lun_or_file_is_named(lab):
    lun = str(lab.lun("tgt"))
    for wrong, cause in (
        (lun.replace("test.lab", "test.typo"), "no target"),
        (lun[:-1] + "7", "LUN"),
        (lab.dir / "missing", "No such file"),
    ):
        assert all(cause in message for message in refusals(wrong))


@pytest.mark.parametrize(
    "url, cause",
    [
        ("vmfs:", "vmfs:LUN#/path"),
        ("vmfs:{lun}", "vmfs:LUN#/path"),
        ("vmfs:{lun}#disk", "vmfs:LUN#/path"),
        ("vmfs:#/disk", "not a LUN"),
        ("vmfs:iscsi://127.0.0.1#/disk", "iscsi://host[:port]/iqn/n"),
        ("vmfs:iscsi://127.0.0.1:99999/iqn.a/0#/disk", "not a portal"),
        ("vmfs:iscsi://127.0.0.1/iqn.a/0?colour=red#/disk", "colour"),
        ("vmfs:{lun}#/" + "x" * 256, "255"),
        ("vmfs:{lun}#/../disk", ".."),
        ("vmfs:{lun}#/bad\udcff", "UTF-8"),
        ("vmfs:{lun}#/file/below", "not a directory"),
    ],
)
def test_a_bad_url_or_name_is_refused(lab, url, cause):
    volume = Volume.format(lab.lun("file", 32 * MiB))
    volume.create("/file", MiB)
    url = url.format(lun=volume.lun)
    assert cause in run_failing("vmfsctl", "create", url, "1M")
    assert cause in run_failing("qemu-img", "create", url, "1M")
    assert run("vmfsctl", "ls", "--json", volume.url("/")).stdout.count('"name"') == 1
    volume.check()


@pytest.mark.parametrize(
    "size, flags, cause",
    [
        ("12Q", [], "12Q"),
        ("", [], "size"),
        ("1.5", [], "1.5"),
        ("7E", [], "at most"),
        ("1G", ["--provision", "thick"], "full"),
        ("1G", ["--provision", "zeroed"], "full"),
    ],
)
def test_a_size_that_cannot_be_had_leaves_no_file(file_volume, size, flags, cause):
    free, url = file_volume.free_bytes(), file_volume.url("/disk")
    assert cause in run_failing("vmfsctl", "create", url, size, *flags)
    run_failing("vmfsctl", "stat", url)
    assert file_volume.free_bytes() == free


def test_a_missing_file_and_a_directory_do_not_open_as_disks(file_volume):
    run("vmfsctl", "mkdir", file_volume.url("/folder"))
    assert "/missing" in run_failing("qemu-img", "info", file_volume.url("/missing"))
    assert "directory" in run_failing("qemu-img", "info", file_volume.url("/folder"))


def test_a_full_volume_gives_enospc_and_keeps_what_was_written(lab):
    volume = Volume.format(lab.lun("istgt", 32 * MiB))
    url = volume.create("/disk", 64 * MiB)
    message = run_failing(
        "qemu-io", "-f", "raw", "-c", "write -P 1 0 1M", "-c", "write 1M 63M", url
    )
    assert "No space left on device" in message
    volume.io("/disk", "read -P 1 0 1M", "write -P 2 0 1M")
    volume.check()


@pytest.mark.parametrize("command", ["format", "resignature", "info"])
def test_a_timeout_that_is_too_short_is_refused_before_the_lun_is_changed(file_volume, command):
    uuid = file_volume.report("info")["uuid"]
    said = run_failing("vmfsctl", command, file_volume.lun, "--io-timeout-ms", 5)
    assert "--io-timeout-ms takes a whole number from 100" in said
    assert file_volume.report("info")["uuid"] == uuid
