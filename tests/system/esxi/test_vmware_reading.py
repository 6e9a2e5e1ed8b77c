"""vmfsctl and QEMU on volumes of the tests' own making."""

import os
import threading
from contextlib import closing

import pytest

from harness.initiator import Initiator
from harness.paths import GiB, KiB, MiB
from harness.pdu import DATA_OUT, LOGICAL_UNIT_RESET
from harness.process import run, run_failing, run_json
from harness.qemu import blockdev
from system.esxi import vms, vmware

TiB = 1024 * GiB
both_versions = pytest.mark.parametrize("version", [5, 6])

READS = {0x28, 0x88}
# TEST UNIT READY, INQUIRY, MODE SENSE, READ CAPACITY and its 16-byte form.
QUESTIONS = {0x00, 0x12, 0x1A, 0x5A, 0x25, 0x9E}


def same_image(url, image):
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", url, image)


def one_disk(lab, version=6, **file):
    image = vmware.image_with(lab, 4 * MiB, [0, 3 * MiB])
    return image, vmware.build(lab, {"/disk": {"source": image, **file}}, version)


@both_versions
def test_a_sparse_file_past_256_gib_is_copied_thin(lab, version):
    offsets = [0, 256 * GiB - 5, 299 * GiB]
    image = vmware.image_with(lab, 300 * GiB, offsets)
    url = vmware.build(lab, {"/big": {"source": image}}, version).url("/big")
    copy = lab.memory_dir / "copy"
    run("vmfsctl", "cp", url, copy)
    same_image(copy, image)
    assert copy.stat().st_size == 300 * GiB and copy.stat().st_blocks * 512 <= 4 * MiB
    data = [r for r in run_json("qemu-img", "map", "--output=json", "-f", "raw", url) if r["data"]]
    assert [(r["start"], r["length"]) for r in data] == [
        (0, MiB),
        (256 * GiB - MiB, 2 * MiB),
        (299 * GiB, MiB),
    ]


@both_versions
def test_qemu_reads_the_end_of_a_62_tib_file(lab, version):
    image = lab.sparse_file(62 * TiB)
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), b"\x5a" * 4096, 62 * TiB - 4096)
    url = vmware.build(lab, {"/big": {"source": image}}, version).url("/big")
    reads = ["-c", f"read -P 0x5a {62 * TiB - 4096} 4k", "-c", f"read -P 0 {31 * TiB} 4k"]
    run("qemu-io", "-r", "-f", "raw", *reads, url)


@both_versions
def test_blocks_to_be_zeroed_read_and_map_as_zeros(lab, version):
    image, volume = one_disk(lab, version, thick=True)
    run("qemu-img", "dd", "-f", "raw", "bs=1M", f"if={volume.url('/disk')}", f"of={lab.dir}/all")
    assert (lab.dir / "all").read_bytes() == image.read_bytes()
    ranges = run_json("qemu-img", "map", "--output=json", "-f", "raw", volume.url("/disk"))
    assert [(r["start"], r["length"]) for r in ranges if r["zero"]] == [(MiB, 2 * MiB)]


@pytest.mark.parametrize(
    "version, table, sector", [(5, "dos", 512), (6, "gpt", 512), (6, "", 4096)]
)
def test_a_span_opens_on_iscsi_and_a_missing_lun_is_named(lab, version, table, sector):
    image = vmware.image_with(lab, 3 * MiB + 512, [0], 4 * MiB)
    volume = vmware.build(lab, {"/a": {"source": image, "at": 254 * MiB}}, version, [256 * MiB] * 2)
    disks = [vmware.partitioned(lab, lun, table) if table else lun for lun in volume.luns]
    luns = lab.target("tgt", images=disks, sector=sector).luns
    same_image(vmware.url_of(luns, "/a"), image)
    run("vmfsctl", "cp", "--span", luns[0], f"vmfs:{luns[1]}#/a", lab.dir / "a")
    assert (lab.dir / "a").read_bytes() == image.read_bytes()
    assert "naa.6001:1" in run_failing("vmfsctl", "ls", f"vmfs:{luns[0]}#/")
    assert "first LUN is missing" in run_failing("qemu-img", "info", f"vmfs:{luns[1]}#/a")


def test_a_cut_off_image_is_refused(lab):
    _, volume = one_disk(lab)
    os.truncate(volume.luns[0], 512 * MiB)
    assert "cut off" in run_failing("vmfsctl", "cp", volume.url("/disk"), lab.dir / "copy")
    assert not (lab.dir / "copy").exists()


@pytest.mark.parametrize("kind", ["tgt", "istgt"])
def test_nothing_but_reads_goes_over_the_wire(lab, kind):
    image = vmware.image_with(lab, 4 * MiB, [0])
    files = {"/vm/vm.vmx": vms.vmx("vm", "vm.vmdk"), **vms.base_disk("/vm/vm", image)}
    volume = vmware.build(lab, {**files, "/held": {"text": "x", "lock": 1, "host_has_slot": False}})
    array = lab.array(lab.target(kind, images=volume.luns))
    lun = array.lun()
    root, flat = f"vmfs:{lun}#/", f"vmfs:{lun}#/vm/vm-flat.vmdk"
    for command in [("info", lun), ("ls", root), ("stat", flat), ("cp", flat, lab.dir / "a")]:
        run("vmfsctl", *command)
    run("vmfsctl", "import", "--verify", root + "vm", lab.dir / "vm")
    run("qemu-img", "compare", "-f", "vmdk-chain", "-F", "raw", root + "vm/vm.vmdk", image)
    assert "held for writing" in run_failing("qemu-img", "info", root + "held")
    for command in [
        ("vmfsctl", "mkdir", root + "new"),
        ("vmfsctl", "create", root + "new", "1M"),
        ("vmfsctl", "rm", flat),
        ("vmfsctl", "cp", image, root + "new"),
        ("vmfsctl", "import", root + "vm", root + "new"),
        ("qemu-img", "create", "-f", "raw", root + "new", "1M"),
        ("qemu-img", "resize", "-f", "raw", flat, "8M"),
        ("qemu-io", "-f", "raw", "-c", "write 0 4k", flat),
    ]:
        assert "vmfsctl import" in run_failing(*command), command
    assert "--force" in run_failing("vmfsctl", "format", lun)
    assert set(array.commands) & READS and set(array.commands) <= READS | QUESTIONS
    assert DATA_OUT not in array.requests and not array.task_management


def test_no_reader_resets_a_lun_that_esxi_keeps_reserved(lab):
    """One of ours would be, after 4.5 s."""
    _, volume = one_disk(lab)
    lun = lab.target("tgt", images=volume.luns).luns[0]
    array = lab.array(lun.target)
    node = f"driver=vmfs-cluster,lun={array.lun()},path=/disk,io-timeout-ms=6000"
    with closing(Initiator(lun)) as esxi:
        esxi.reserve()
        openers = [
            lab.spawn("vmfsctl", "info", "--io-timeout-ms", 6000, array.lun()),
            lab.spawn("qemu-io", "--image-opts", "-r", "-c", "read 0 4k", node),
            lab.spawn("qemu-system-x86_64", "-display", "none", "-drive", f"if=none,{node}"),
        ]
        for opener in openers:
            assert opener.wait() == 1 and "keeps the LUN reserved" in opener.output()
        assert not array.task_management
        run("vmfsctl", "info", f"{array.lun()}?break-reservation=on")
        assert set(array.task_management) == {LOGICAL_UNIT_RESET}


def test_the_array_sees_a_write(lab):
    array = lab.array(lab.target("tgt"))
    run("vmfsctl", "format", array.lun())
    assert set(array.commands) - READS - QUESTIONS


def test_a_node_that_may_fall_back_to_reading_takes_no_write(lab):
    _, volume = one_disk(lab)
    place = {"driver": "vmfs-cluster", "lun": str(volume.luns[0]), "path": "/disk"}
    vm = lab.qemu(*blockdev(place, node_name="disk", auto_read_only=True))
    vm.io("disk", "read 0 4k")
    assert "vmfsctl import" in vm.io("disk", "write 0 4k", check=False)
    assert vm.qmp("query-vmfs-cluster")[0]["lock"] == "none"


def test_a_running_vms_disk_is_refused_with_its_live_host(lab):
    image, volume = one_disk(lab, lock=1)
    done = threading.Event()

    def beat():
        for uptime in range(2, 10**6):
            volume.poke("slot", 0x14, "<Q", uptime)
            if done.wait(0.05):
                return

    heart = threading.Thread(target=beat)
    heart.start()
    try:
        error = run_failing("qemu-img", "info", volume.url("/disk"))
    finally:
        done.set()
        heart.join()
    assert "192.0.2.1" in error and "is alive" in error and "read-held=on" in error
    assert "192.0.2.1" in run("vmfsctl", "stat", volume.url("/disk")).stdout


@both_versions
def test_a_dead_hosts_disk_is_read_only_on_request(lab, version):
    image, volume = one_disk(lab, version, lock=1, host_has_slot=False)
    assert "is dead" in run_failing("vmfsctl", "cp", volume.url("/disk"), lab.dir / "copy")
    run("vmfsctl", "cp", "--read-held", volume.url("/disk"), lab.dir / "copy")
    assert (lab.dir / "copy").read_bytes() == image.read_bytes()
    same_image(vmware.url_of(volume.luns, "/disk", ["read-held=on"]), image)


@pytest.fixture
def loop_device(lab):
    if not os.access("/dev/loop-control", os.W_OK):
        pytest.skip("NOT RUN: it needs the right to make a loop device")

    def attach(image):
        device = run("/sbin/losetup", "--find", "--show", "--read-only", image).stdout.strip()
        lab.callback(run, "/sbin/losetup", "--detach", device)
        return device

    return attach


@pytest.mark.parametrize("place", ["iscsi", "block-device"])
def test_reading_stops_once_esxi_takes_the_file(request, lab, place):
    image, volume = one_disk(lab)
    if place == "iscsi":
        lun = lab.target("tgt", images=volume.luns).luns[0]
    else:
        lun = request.getfixturevalue("loop_device")(volume.luns[0])
    same_image(f"vmfs:{lun}#/disk", image)
    node = {"driver": "vmfs-cluster", "lun": str(lun), "path": "/disk", "read-only": True}
    vm = lab.qemu(*blockdev(node, node_name="disk"))
    vm.io("disk", f"read 1 {5 * KiB}")
    volume.poke("/disk", 0x24, "<I", 1)
    assert "read failed" in vm.io("disk", "read 0 4k", check=False)
    assert "has locked it for writing" in vm.process.output()
    volume.poke("/disk", 0x24, "<I", 0)
    assert "read failed" in vm.io("disk", "read 0 4k", check=False)
