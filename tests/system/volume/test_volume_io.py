"""The driver's operations, through QEMU's own tools."""

import random

import nbd
import pytest

from harness.paths import GiB, KiB, MiB
from harness.process import run, run_failing, run_json, wait_for
from harness.qemu import blockdev
from harness.qmp import QmpError
from harness.volume import Volume, status


def data_ranges(url):
    ranges = []
    for extent in run_json("qemu-img", "map", "--output=json", "-f", "raw", url):
        if extent["zero"]:
            continue
        start, end = extent["start"], extent["start"] + extent["length"]
        if ranges and ranges[-1][1] == start:
            start = ranges.pop()[0]
        ranges.append((start, end))
    return ranges


def holey_image(lab):
    image = lab.sparse_file(40 * MiB + 512)
    with image.open("r+b") as file:
        for offset, length in ((0, 100), (3 * MiB - 5, 2 * MiB), (40 * MiB, 512)):
            file.seek(offset)
            file.write(random.Random(offset).randbytes(length))
    return image


def test_another_member_reads_what_was_written_and_zeros_around_it(volume):
    volume.create("/vm/disk", 8 * MiB)
    volume.io("/vm/disk", "write -P 1 1000 3", "write -P 2 1020k 8k", "write -f -P 3 4M 3M")
    volume.io(
        "/vm/disk",
        *("read -P 0 0 1000", "read -P 1 1000 3", "read -P 0 1003 1043477"),
        *("read -P 2 1020k 8k", "read -P 0 1028k 3068k", "read -P 3 4M 3M", "read -P 0 7M 1M"),
    )


@pytest.mark.parametrize(
    "kind, sector", [("istgt", 512), ("istgt", 4096), ("tgt", 512), ("tgt", 4096), ("file", 512)]
)
def test_random_requests_leave_what_they_leave_in_a_plain_file(lab, kind, sector):
    volume = Volume.format(lab.lun(kind, sector=sector))
    size = 24 * MiB
    url, model, chance = volume.create("/disk", size), lab.sparse_file(size), random.Random(sector)
    for _ in range(3):
        words = []
        for _ in range(80):
            length = chance.randint(1, chance.choice([600, 9 * KiB, 130 * KiB, 3 * MiB]))
            verb = chance.choice(
                [f"write -P {chance.randint(1, 255)}"] * 3 + ["write -z", "write -z -u"]
            )
            words += ["-c", f"{verb} -q {chance.randint(0, size - length)} {length}"]
        for image in (url, model):
            run("qemu-io", "-f", "raw", "-t", "writeback", "-d", "unmap", *words, image)
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", url, model)
    volume.check()


def test_deep_queues_of_first_writes_within_one_block_all_land(volume):
    volume.create("/disk", 4 * MiB)
    offsets = random.Random(1).sample(range(0, 128 * KiB, 512), 200)
    writes = [f"aio_write -q -P {n + 1} {offset} 512" for n, offset in enumerate(offsets)]
    volume.io("/disk", *writes, "aio_flush")
    volume.io("/disk", *(f"read -q -P {n + 1} {offset} 512" for n, offset in enumerate(offsets)))


@pytest.mark.parametrize("kind", ["istgt", "tgt", "file"])
@pytest.mark.parametrize("size, pieces", [(4 * KiB, 1), (64 * KiB, 1), (64 * KiB, 512)])
def test_neighbours_in_a_deep_queue_each_keep_their_own_data(lab, kind, size, pieces):
    volume = Volume.format(lab.lun(kind))
    volume.create("/disk", 8 * MiB, "thick")
    lengths = f" {size // pieces}" * pieces

    def each(verb):
        return [f"{verb} -q -P {n + 1} {MiB // 2 + n * size}{lengths}" for n in range(48)]

    volume.io("/disk", "write 0 4k", *each("aio_write"), "aio_flush")
    volume.io("/disk", *each("readv"))
    output = volume.io("/disk", "read 0 4k", *each("aio_read"), "aio_flush")
    assert "failed" not in output


def test_block_status_and_space_follow_writes_and_discards(volume):
    url = volume.create("/disk", 100 * GiB)
    assert data_ranges(url) == []
    volume.io("/disk", "write 0 1M", "write -P 5 8M 16M", "write 99G 1M")
    assert data_ranges(url) == [(0, MiB), (8 * MiB, 24 * MiB), (99 * GiB, 99 * GiB + MiB)]
    free = volume.free_bytes()

    volume.io("/disk", "discard 8M 4M", "write -z -u 20M 4M")
    assert data_ranges(url)[1] == (12 * MiB, 20 * MiB)
    assert volume.free_bytes() == free + 8 * MiB
    volume.io("/disk", "read -P 0 8M 4M", "read -P 5 12M 8M", "read -P 0 20M 4M")


@pytest.mark.parametrize("provision", ["thin", "thick", "zeroed"])
def test_a_new_file_never_shows_a_deleted_files_bytes(lab, provision):
    lun = lab.lun("file", 64 * MiB)
    volume = Volume.format(lun)
    size = volume.free_bytes() // MiB * MiB - 2 * MiB
    old = volume.create("/old", size)
    volume.io("/old", f"write -P 0xee 0 {size}")
    run("vmfsctl", "rm", old)

    free = volume.free_bytes()
    volume.create("/new", size, provision)
    assert (free - volume.free_bytes() >= size) == (provision != "thin")
    volume.io("/new", f"read -P 0 0 {size}", "write -P 1 5000 512")
    volume.io("/new", "read -P 0 0 5000", f"read -P 0 5512 {size - 5512}")


def test_shrinking_frees_space_and_growing_shows_zeros(volume):
    url = volume.create("/disk", 16 * MiB)
    volume.io("/disk", "write -P 9 0 16M")
    free = volume.free_bytes()
    run("qemu-img", "resize", "-f", "raw", "--shrink", url, "1030k")
    assert volume.free_bytes() >= free + 14 * MiB
    run("qemu-img", "resize", "-f", "raw", url, "64T")
    assert run_json("qemu-img", "info", "--output=json", url)["virtual-size"] == 64 << 40
    volume.io("/disk", "read -P 9 0 1030k", "read -P 0 1030k 16M", f"write {(64 << 40) - 512} 512")


def test_a_file_keeps_its_bytes_as_it_grows_from_tiny_to_large(file_volume):
    url, size = file_volume.create("/file", 0), 0
    checks = []
    for pattern, new_size in enumerate([512, 1024, 4 * KiB, 8 * KiB, 64 * KiB, MiB, 3 * MiB], 1):
        run("qemu-img", "resize", "-f", "raw", url, new_size)
        span = f"{size} {new_size - size}"
        file_volume.io("/file", *checks, f"read -P 0 {span}", f"write -P {pattern} {span}")
        checks.append(f"read -P {pattern} {span}")
        size = new_size
    file_volume.io("/file", *checks)
    file_volume.check()


@pytest.mark.parametrize("image_format", ["raw", "qcow2", "vmdk"])
def test_convert_in_and_out_keeps_the_bytes_and_the_holes(lab, volume, image_format):
    image, url, back = holey_image(lab), volume.url("/images/a disk"), lab.dir / "back"
    run("qemu-img", "convert", "-f", "raw", "-O", image_format, "-W", image, url)
    info = run_json("qemu-img", "info", "--output=json", url)
    assert (info["format"], info["virtual-size"]) == (image_format, image.stat().st_size)
    assert 2 * MiB <= info["actual-size"] <= 8 * MiB
    run("qemu-img", "convert", "-O", "raw", url, back)
    assert back.read_bytes() == image.read_bytes()


def test_a_qcow2_chain_resolves_relative_names_and_commits(volume):
    base, top = volume.url("/templates/base.qcow2"), volume.url("/vm/top.qcow2")
    run("qemu-img", "create", "-f", "qcow2", base, "32M")
    run("qemu-io", "-c", "write -P 1 0 2M", base)
    run("vmfsctl", "mkdir", volume.url("/vm"))
    run("qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", "../templates/base.qcow2", top)
    run("qemu-io", "-c", "write -P 2 1M 2M", "-c", "read -P 1 0 1M", top)
    assert len(run_json("qemu-img", "info", "--output=json", "--backing-chain", top)) == 2

    run("qemu-img", "commit", top)  # reopens the base for writing
    assert run("qemu-io", "-r", "-c", "read -P 1 0 1M", "-c", "read -P 2 1M 2M", base).stderr == ""
    run("qemu-img", "rebase", "-b", "", top)
    for url in (base, top):
        assert run("qemu-img", "check", url).stderr == ""


def test_qemu_img_bench_writes_its_pattern(volume):
    url = volume.create("/disk", 4 * MiB)
    run("qemu-img", "bench", "-f", "raw", "-w", "--pattern=7", "-c", 1024, "-d", 16, url)
    volume.io("/disk", "read -P 7 0 4M")


def test_qemu_nbd_serves_a_file(lab, volume):
    url, socket = volume.create("/disk", 4 * MiB), lab.dir / "nbd"
    ready = lab.dir / "pid"
    server = lab.spawn("qemu-nbd", "-f", "raw", "-k", socket, "--pid-file", ready, url)
    wait_for(ready.exists, "qemu-nbd")
    run("qemu-io", "-f", "raw", "-c", "write -P 4 1M 1M", f"nbd+unix:///?socket={socket}")
    assert server.wait() == 0
    volume.io("/disk", "read -P 4 1M 1M")


def test_the_storage_daemon_creates_a_file_and_serves_it_from_an_iothread(lab, volume):
    socket = lab.dir / "nbd"
    daemon = lab.storage_daemon(
        "--object", "iothread,id=io", "--nbd-server", f"addr.type=unix,addr.path={socket}"
    )
    location = {"lun": str(volume.lun), "path": "/new/disk"}
    options = {"driver": "vmfs-cluster", "location": location, "size": 4 * MiB}
    daemon.qmp("blockdev-create", job_id="create", options=options)
    daemon.qmp.event("JOB_STATUS_CHANGE", status="concluded")
    assert "error" not in daemon.qmp("query-jobs")[0]
    daemon.qmp("blockdev-add", volume.options("/new/disk"))
    daemon.qmp(
        "block-export-add",
        **dict(type="nbd", id="e", node_name="disk", writable=True),
        **dict(iothread="io", fixed_iothread=True),
    )
    disk = nbd.NBD()
    disk.connect_uri(f"nbd+unix:///disk?socket={socket}")
    disk.pwrite(b"\6" * 4096, MiB)
    disk.shutdown()
    daemon.quit()
    volume.io("/new/disk", "read -P 6 1M 4k")


def test_a_failed_create_deletes_its_file(file_volume):
    url = file_volume.url("/disk.luks")
    run_failing("qemu-img", "create", "-f", "luks", url, "1M")  # no key is given
    run_failing("vmfsctl", "stat", url)


def test_one_qemu_is_one_member_for_many_files_on_each_of_several_volumes(lab):
    volumes = [Volume.format(lab.lun(kind)) for kind in ("istgt", "tgt", "file")]
    files = [(volume, f"/disk{n}") for volume in volumes for n in range(8)]
    vm = lab.qemu()
    for number, (volume, path) in enumerate(files, 1):
        volume.create(path, 2 * MiB)
        vm.qmp("blockdev-add", volume.options(path, f"n{number}"))
        vm.io(f"n{number}", f"write -P {number} 0 2M")
    entries = vm.qmp("query-vmfs-cluster")
    assert len(entries) == len(files)
    assert len({(entry["volume"]["uuid"], entry["lease"]["slot"]) for entry in entries}) == 3
    vm.quit()
    for number, (volume, path) in enumerate(files, 1):
        volume.io(path, f"read -P {number} 0 2M")
    for volume in volumes:
        assert volume.report("members") == []


def test_a_mirror_job_moves_a_disk_between_volumes(lab, file_volume):
    other = Volume.format(lab.lun("tgt"))
    image = holey_image(lab)
    run("vmfsctl", "cp", image, file_volume.url("/disk"))
    copy = other.create("/disk", image.stat().st_size)
    vm = lab.qemu(*file_volume.blockdev("/disk"), *other.blockdev("/disk", "copy"))
    vm.qmp("blockdev-mirror", job_id="job", device="disk", target="copy", sync="full")
    vm.qmp.event("BLOCK_JOB_READY")
    vm.qmp("block-job-cancel", device="job")
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.quit()
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, copy)


def test_a_small_mapping_cache_loses_nothing(lab, file_volume):
    file_volume.create("/disk", 2048 * GiB)
    vm = lab.qemu(*file_volume.blockdev("/disk", mapping_cache_size=256 * KiB))
    for verb in ("write", "read"):
        for number in range(100):
            vm.io("disk", f"{verb} -P {number + 1} {number * 20}G 4k")
    vm.quit()
    file_volume.check()


def test_the_query_and_its_twin_show_the_volume_the_lease_and_the_lock(lab, volume):
    volume.create("/vm/disk", 16 * MiB)
    vm = lab.qemu(*volume.blockdev("/vm/disk"), *blockdev(driver="null-co", node_name="other"))
    before = status(vm)
    vm.io("disk", "write 0 8M")
    vm.io("disk", "flush")
    (entry,) = vm.qmp("query-vmfs-cluster")
    info = volume.report("info")
    assert (entry["path"], entry["lock"], entry["lease"]["state"]) == (
        "/vm/disk",
        "exclusive",
        "live",
    )
    assert (entry["volume"]["uuid"], entry["volume"]["locking"]) == (info["uuid"], info["locking"])
    assert entry["volume"]["free-bytes"] <= before["volume"]["free-bytes"] - 8 * MiB
    assert entry["counters"] != before["counters"]
    text = vm.qmp.hmp("info vmfs-cluster")
    for fact in ("/vm/disk", "exclusive", "live", info["uuid"]):
        assert fact in text
    vm.quit()


def test_a_node_cannot_be_reopened_as_another_file(lab, file_volume):
    for path in ("/one", "/two"):
        file_volume.create(path, MiB)
    vm = lab.qemu(*file_volume.blockdev("/one"))
    with pytest.raises(QmpError, match="path"):
        vm.qmp("blockdev-reopen", options=[file_volume.options("/two")])
    assert status(vm)["path"] == "/one"
