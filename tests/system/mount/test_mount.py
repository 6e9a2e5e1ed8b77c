"""vmfsctl mount, with the programs that people use on it."""

import hashlib
import os

import pytest
from machines import GuestMachine, ThisMachine

from harness.paths import GiB, MiB
from harness.process import run, run_json, wait_for
from harness.qemu import virtio_blk
from harness.volume import Volume
from system.esxi import vmware


def mounted(lab, lun):
    """A machine that has the LUN on "m"."""
    machine = ThisMachine(lab) if vmware.can_mount() else GuestMachine(lab, lun.portal)
    machine.mount(lun, "m")
    return machine


@pytest.fixture
def volume(lab):
    return Volume.format(lab.lun("istgt", GiB))


@pytest.fixture
def machine(lab, volume):
    return mounted(lab, volume.lun)


def allocated(machine, path):
    return 512 * int(machine.sh(f"stat -c %b {path}"))


def digest(machine, path, offset):
    """Of the MiB there."""
    return machine.sh(f"dd if={path} bs=1M skip={offset // MiB} count=1 status=none | md5sum")[:32]


def test_everyday_programs_work_and_leave_a_sound_volume(lab, volume, machine):
    machine.sh(
        "mkdir -p source/vm; echo 'memsize = 1' >'source/vm/a b.vmx'\n"
        "chmod 640 source/vm/*; chmod 750 source/vm; touch -d @1234567 source/vm/* source/vm\n"
        "rsync -a source/ m"
    )
    assert machine.sh("rsync -aci source/ m") == ""
    machine.sh("sed -i s/1/2/ m/vm/*; echo more >>'m/vm/a b.vmx'")
    assert machine.sh("cat m/vm/*") == "memsize = 2\nmore"

    machine.sh(
        "truncate -s 8G image\n"
        "for n in 0 3072; do dd if=/dev/urandom of=image bs=1M seek=$n count=1 conv=notrunc; done\n"
        "cp --sparse=always image m/disk; cp m/disk back"
    )
    assert machine.sh("stat -c %s back") == str(8 * GiB)
    assert allocated(machine, "m/disk") == 2 * MiB and allocated(machine, "back") < 3 * MiB
    assert machine.sh("ls m").split() == ["disk", "vm"]
    assert "not empty" in machine.refusal("rmdir m/vm")
    machine.sh("rm -r m/vm")
    assert machine.end_mount("m", by_signal=True) == 0
    volume.check()
    run("vmfsctl", "cp", volume.url("/disk"), lab.memory_dir / "disk")
    for offset in (0, 3 * GiB):
        wanted = digest(machine, "image", offset)
        assert digest(machine, "back", offset) == wanted
        assert digest_here(lab.memory_dir / "disk", offset) == wanted


def digest_here(path, offset):
    with path.open("rb") as file:
        return hashlib.md5(os.pread(file.fileno(), MiB, offset)).hexdigest()


def test_a_directory_keeps_its_mode_owner_and_time(volume, machine):
    machine.sh("mkdir m/d; for d in m m/d; do chmod 2751 $d; chown 7:8 $d; touch -d @99 $d; done")
    machine.mount(volume.lun, "other")
    assert machine.sh("stat -c '%a %u:%g %Y' other other/d").splitlines() == ["2751 7:8 99"] * 2
    volume.check()


def test_space_is_taken_and_given_back(volume, machine):
    total = int(machine.sh("df -B1 --output=size m").split()[1])
    assert total == volume.report("info")["total-bytes"]
    machine.sh("fallocate -l 64M m/thick; truncate -s 8M m/thin; fallocate -l 4M m/thin")
    assert allocated(machine, "m/thick") >= 64 * MiB and allocated(machine, "m/thin") == 4 * MiB
    machine.sh(
        "head -c 3145728 /dev/zero | tr '\\0' x >xs; cp xs m/thin\n"
        f"fallocate --punch-hole -o 1M -l 1M m/thin; truncate -s {2 * MiB + 1} m/thin"
    )
    wanted = b"x" * MiB + bytes(MiB) + b"x"
    assert machine.sh("md5sum m/thin")[:32] == hashlib.md5(wanted).hexdigest()
    assert "No space" in machine.refusal("fallocate -l 2G m/huge")


def test_an_open_file_can_be_renamed_and_removed(machine):
    script = (
        "exec 3>m/a 4<m/a; printf 'one ' >&3; mv m/a m/b; echo two >&3; cat m/b; rm m/b; cat <&4"
    )
    assert machine.sh(script) == "one two\none two"
    wait_for(lambda: not machine.sh("ls -A m"), "the file to go")


def test_two_mounts_see_each_others_closed_files(volume, machine):
    machine.mount(volume.lun, "other")
    one, other = "m", "other"
    for text in ["first", "other", "a longer one", ""]:
        assert machine.sh(f"printf '{text}' >{one}/file; cat {other}/file") == text
        one, other = other, one


def test_an_open_file_is_not_taken_for_another_that_has_got_its_path(volume, machine):
    machine.mount(volume.lun, "other")
    machine.sh("mkdir m/vm; echo old >m/vm/a; echo old >m/vm/b")
    printed = machine.sh(
        "exec 3<m/vm/a 4<m/vm/b; mv other/vm other/saved; mkdir other/vm; echo new >other/vm/a\n"
        "for name in a b; do (echo mine >m/vm/$name) 2>&1 || true; done"
    )
    assert machine.sh("cat other/saved/a other/saved/b other/vm/a") == "old\nold\nnew"
    assert printed.count("busy") == 2 and "/vm/a" in machine.messages("m")
    assert machine.sh("echo mine >m/vm/b; cat m/vm/a m/vm/b") == "new\nmine"


def test_an_open_file_outlasts_the_renaming_of_its_folder_elsewhere(volume, machine):
    machine.mount(volume.lun, "other")
    script = (
        "mkdir m/vm; exec 3>>m/vm/log 4<m/vm/log; echo one >&3; mv other/vm other/moved\n"
        "echo two >&3; cat <&4"
    )
    assert machine.sh(script) == "one\ntwo"


def test_a_running_vms_disk_is_busy(lab, volume, machine):
    volume.create("/disk", 8 * MiB)
    lab.qemu(*volume.blockdev("/disk"), *virtio_blk("disk"))
    assert machine.sh("stat -c %s m/disk") == str(8 * MiB)
    for script in ("cat m/disk", "rm m/disk"):
        assert "Device or resource busy" in machine.refusal(script)


def test_a_vmware_volume_mounts_read_only(lab):
    image = vmware.image_with(lab, 300 * GiB, [7, 299 * GiB])
    files = {"/vm/disk": {"source": image}, "/vm/link": {"link": "text"}, "/vm/text": {"text": "a"}}
    files["/held"] = {"text": "x", "lock": 1, "host_has_slot": False}
    lun = lab.target("tgt", images=vmware.build(lab, files).luns).luns[0]
    machine = mounted(lab, lun)
    assert machine.sh("ls m/vm; readlink m/vm/link; cat m/vm/link").split() == [
        *("disk", "link", "text"),
        *("text", "a"),
    ]
    machine.sh("cp m/vm/disk copy")
    assert machine.sh("stat -c %s copy") == str(300 * GiB) and allocated(machine, "copy") < 3 * MiB
    for offset in (0, 299 * GiB):
        assert digest(machine, "copy", offset) == digest_here(image, offset)
    free = run_json("vmfsctl", "info", "--json", lun)["free-bytes"]
    assert int(machine.sh("df -B1 --output=avail m").split()[1]) == free > 0
    assert "Read-only file system" in machine.refusal("touch m/vm/text")
    assert "busy" in machine.refusal("cat m/held") and "192.0.2.1" in machine.messages("m")
    assert machine.end_mount("m", by_signal=False) == 0
