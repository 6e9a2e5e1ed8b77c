"""vmfsctl mount, with the programs that people use on it."""

import errno
import os

import pytest

from harness.paths import GiB, MiB
from harness.process import run, run_failing, run_json, wait_for
from harness.qemu import blockdev, virtio_blk
from system.esxi import vmware

pytestmark = pytest.mark.skipif(not vmware.can_mount(), reason="NOT RUN: it needs /dev/fuse")


def mount(lab, lun, *options):
    folder = lab.new_folder("mount")
    server = lab.spawn("vmfsctl", "mount", *options, lun, folder)
    lab.callback(run, "fusermount3", "-u", "-z", folder, check=False)
    wait_for(lambda: server.require_running() or folder.is_mount(), "the mount")
    return folder, server


@pytest.fixture
def volume(lab):
    lun = lab.lun("istgt", GiB)
    run("vmfsctl", "format", "--heartbeat-ms", 1000, lun)
    return lun


def errno_of(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value.errno


def test_everyday_programs_work_and_leave_a_sound_volume(lab, volume):
    folder, server = mount(lab, volume)
    source = lab.new_folder("source")
    image = vmware.image_with(lab, 8 * GiB, [5, 3 * GiB], 2 * MiB)
    (source / "vm").mkdir()
    (source / "vm/a b.vmx").write_text("memsize = 1\n")
    (source / "vm/a b.vmx").chmod(0o640)
    os.utime(source / "vm/a b.vmx", (1, 1234567))
    run("rsync", "-a", f"{source}/", folder)
    # All that differs is the directory's mode, which a volume cannot change.
    differences = run("rsync", "-aci", "--omit-dir-times", f"{source}/", folder).stdout
    assert differences == ".d...p..... vm/\n"
    run("sed", "-i", "s/1/2/", folder / "vm/a b.vmx")
    run("sh", "-c", 'echo more >>"$0"', folder / "vm/a b.vmx")
    assert (folder / "vm/a b.vmx").read_text() == "memsize = 2\nmore\n"

    run("cp", "--sparse=always", image, folder / "disk")
    run("cp", folder / "disk", lab.memory_dir / "back")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, lab.memory_dir / "back")
    assert (folder / "disk").stat().st_blocks * 512 <= 8 * MiB
    assert sorted(run("ls", folder).stdout.split()) == ["disk", "vm"]
    assert errno_of(os.rmdir, folder / "vm") == errno.ENOTEMPTY
    run("rm", "-r", folder / "vm")
    assert server.terminate() == 0 and not folder.is_mount()
    run("vmfsctl", "check", volume)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, f"vmfs:{volume}#/disk")


def test_space_is_taken_and_given_back(lab, volume):
    folder, _ = mount(lab, volume)
    total = int(run("df", "-B1", "--output=size", folder).stdout.split()[1])
    assert total == run_json("vmfsctl", "info", "--json", volume)["total-bytes"]
    run("fallocate", "-l", "64M", folder / "thick")
    assert (folder / "thick").stat().st_blocks * 512 >= 64 * MiB
    run("truncate", "-s", "8M", folder / "thin")
    run("fallocate", "-l", "4M", folder / "thin")
    assert (folder / "thin").stat().st_blocks * 512 == 4 * MiB
    (folder / "thin").write_bytes(b"x" * 3 * MiB)
    run("fallocate", "--punch-hole", "-o", "1M", "-l", "1M", folder / "thin")
    run("truncate", "-s", 2 * MiB + 1, folder / "thin")
    assert (folder / "thin").read_bytes() == b"x" * MiB + bytes(MiB) + b"x"
    assert "No space" in run_failing("fallocate", "-l", "2G", folder / "huge")


def test_an_open_file_can_be_renamed_and_removed(lab, volume):
    folder, _ = mount(lab, volume)
    with (folder / "a").open("w+b", buffering=0) as file:
        file.write(b"one ")
        (folder / "a").rename(folder / "b")
        file.write(b"two")
        assert (folder / "b").read_bytes() == b"one two"
        (folder / "b").unlink()
        assert os.pread(file.fileno(), 9, 0) == b"one two"
    wait_for(lambda: not os.listdir(folder), "the file to go")


def test_two_mounts_see_each_others_closed_files(lab, volume):
    one, other = mount(lab, volume)[0], mount(lab, volume)[0]
    for text in ["first", "other", "a longer one", ""]:
        (one / "file").write_text(text)
        assert (other / "file").read_text() == text
        one, other = other, one


def test_a_running_vms_disk_is_busy(lab, volume):
    run("vmfsctl", "create", f"vmfs:{volume}#/disk", "8M")
    node = blockdev(driver="vmfs-cluster", node_name="disk", lun=str(volume), path="/disk")
    lab.qemu(*node, *virtio_blk("disk"))
    folder, _ = mount(lab, volume)
    assert (folder / "disk").stat().st_size == 8 * MiB
    assert errno_of(open, folder / "disk") == errno.EBUSY
    assert errno_of(os.unlink, folder / "disk") == errno.EBUSY


def test_a_vmware_volume_mounts_read_only(lab):
    image = vmware.image_with(lab, 300 * GiB, [7, 299 * GiB])
    files = {"/vm/disk": {"source": image}, "/vm/link": {"link": "text"}, "/vm/text": {"text": "a"}}
    files["/held"] = {"text": "x", "lock": 1, "host_has_slot": False}
    folder, server = mount(lab, vmware.build(lab, files).luns[0])
    assert os.listdir(folder / "vm") == ["disk", "link", "text"]
    assert os.readlink(folder / "vm/link") == "text" and (folder / "vm/link").read_text() == "a"
    run("cp", folder / "vm/disk", lab.memory_dir / "copy")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, lab.memory_dir / "copy")
    assert errno_of(open, folder / "vm/text", "w") == errno.EROFS
    assert errno_of(open, folder / "held") == errno.EBUSY and "192.0.2.1" in server.output()
    run("fusermount3", "-u", folder)
    assert server.wait() == 0
