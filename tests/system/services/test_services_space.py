"""The data mover, UNMAP and running out of space, on real targets."""

import os
import signal

import pytest

from harness.paths import BIN, KiB, MiB
from harness.process import run, run_failing, run_json, wait_for
from harness.qemu import virtio_blk
from harness.volume import Volume, status

WRITE_SAME = 0x93


def backing_bytes(lun):
    return lun.backing.stat().st_blocks * 512


def same(one, other):
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", one, other)


@pytest.mark.parametrize("kind", ["tgt", "file"])
def test_a_delete_has_given_its_space_back_when_vmfsctl_exits(lab, kind):
    volume = Volume.format(lab.lun(kind))
    for path in ("/kept", "/gone"):
        volume.create(path, 64 * MiB)
        volume.io(path, "write -P 1 0 32M")
    assert (
        run_json("vmfsctl", "stat", "--json", volume.url("/gone"))["array-mapped-bytes"] == 32 * MiB
    )
    before = backing_bytes(volume.lun)
    run("vmfsctl", "rm", volume.url("/gone"))
    assert before - backing_bytes(volume.lun) > 31 * MiB
    assert abs(volume.report("info")["array-mapped-bytes"] - backing_bytes(volume.lun)) < MiB
    volume.io("/kept", "read -P 1 0 32M")
    volume.check()


def test_a_guests_discards_reach_the_array_in_the_background(lab):
    volume = Volume.format(lab.lun("tgt"))
    volume.create("/disk", 64 * MiB)
    volume.io("/disk", "write -P 1 0 64M")
    before = backing_bytes(volume.lun)
    guest = lab.guest(*volume.blockdev("/disk"), *virtio_blk("disk"))
    guest.sh(f"blkdiscard -o {16 * MiB} /dev/vda")
    wait_for(lambda: status(guest.vm)["counters"]["unmapped-bytes"] >= 48 * MiB, "UNMAP")
    assert before - backing_bytes(volume.lun) > 47 * MiB
    guest.vm.quit()
    volume.io("/disk", "read -P 1 0 16M", "read -P 0 16M 48M")


def test_what_a_member_did_not_unmap_is_left_for_reclaim(lab):
    volume = Volume.format(lab.lun("tgt"))
    volume.create("/disk", 32 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk", unmap_rate=0))
    vm.io("disk", "write -P 1 0 32M")
    vm.io("disk", "discard 0 32M")
    vm.quit()
    assert backing_bytes(volume.lun) > 32 * MiB
    assert volume.report("reclaim")["unmapped-bytes"] >= 32 * MiB
    assert backing_bytes(volume.lun) < 2 * MiB


def test_low_space_is_an_event_and_growth_ends_it(lab):
    volume = Volume.format(lab.lun("file", 64 * MiB), heartbeat_ms=200)
    volume.create("/disk", 64 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk", low_space_percent=50))
    vm.io("disk", "write 0 40M")
    low = vm.qmp.event("VMFS_CLUSTER_SPACE", low=True)["data"]
    assert low["free-bytes"] < low["total-bytes"] / 2
    os.truncate(volume.lun.backing, 256 * MiB)
    run("vmfsctl", "grow", volume.lun)
    assert vm.qmp.event("VMFS_CLUSTER_SPACE", low=False)["data"]["total-bytes"] > 200 * MiB


def test_a_lun_whose_own_storage_is_full_gives_enospc(lab):
    if run("unshare", "-rm", "true", check=False).returncode != 0:
        pytest.skip("NOT RUN: it needs a mount namespace for a small tmpfs")
    script = """
        mount -t tmpfs -o size=24m none "$1"; cd "$1"; truncate -s 256M lun
        vmfsctl format lun; vmfsctl create vmfs:lun#/disk 128M
        qemu-io -f raw -c 'write -P 1 0 8M' -c flush -c 'write 8M 64M' -c 'read -P 1 0 8M' \
            vmfs:lun#/disk || true
        mount -o remount,size=128m "$1"
        qemu-io -f raw -c 'write 8M 64M' -c 'read -P 1 0 8M' vmfs:lun#/disk; vmfsctl check lun
    """
    env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    done = run("unshare", "-rm", "sh", "-ec", script, "sh", lab.new_folder("pool"), env=env)
    assert done.stdout.count("write failed: No space left on device") == 1
    assert "verification failed" not in done.stdout and "is sound" in done.stdout


@pytest.mark.parametrize("kind", ["tgt", "istgt"])
def test_a_zeroed_file_covers_old_data_and_a_copy_falls_back(lab, kind):
    lun = lab.lun(kind, 96 * MiB)
    with lun.backing.open("r+b") as file:
        file.write(b"\xa5" * 96 * MiB)
    volume = Volume.format(lun)
    array = lab.array(lun.target)
    tapped = Volume(array.lun(), volume.heartbeat_ms)
    run("vmfsctl", "create", "--provision", "zeroed", tapped.url("/zeroed"), "32M")
    assert WRITE_SAME in array.commands
    volume.io("/zeroed", "read -P 0 0 32M", "write -P 7 1M 9M")
    run("vmfsctl", "cp", "--provision", "thin", tapped.url("/zeroed"), tapped.url("/copy"))
    same(volume.url("/zeroed"), volume.url("/copy"))
    assert run_json("vmfsctl", "stat", "--json", volume.url("/copy"))["allocated-bytes"] == 9 * MiB
    volume.create("/converted", 32 * MiB)
    run(
        "qemu-img",
        "convert",
        "-C",
        "-n",
        "-f",
        "raw",
        volume.url("/copy"),
        volume.url("/converted"),
    )
    same(volume.url("/zeroed"), volume.url("/converted"))
    volume.check()


def test_lio_copies_within_and_between_volumes_without_the_data_crossing_the_wire(lab):
    target = lab.target("lio", [128 * MiB] * 2)
    one, other = (Volume.format(lun) for lun in target.luns)
    source = one.create("/source", 64 * MiB)
    one.io("/source", "write -P 1 0 6M", "write -P 2 40M 6M", "write -P 3 60M 4k")

    def bytes_on_the_wire():
        counters = target.guest.sh("cat /sys/class/net/eth0/statistics/[rt]x_bytes")
        return sum(map(int, counters.split()))

    copies = {
        one.url("/within"): ["vmfsctl", "cp"],
        other.url("/between"): ["vmfsctl", "cp"],
        other.url("/converted"): ["qemu-img", "convert", "-C", "-f", "raw"],
    }
    for copy, command in copies.items():
        before = bytes_on_the_wire()
        run(*command, source, copy)
        assert bytes_on_the_wire() - before < 2 * MiB, copy
        same(source, copy)
    before = backing_bytes(other.lun)
    run("vmfsctl", "rm", other.url("/between"))
    assert before - backing_bytes(other.lun) > 11 * MiB
    for volume in (one, other):
        volume.check()


def test_a_cancelled_or_too_large_copy_leaks_nothing(lab):
    volume = Volume.format(lab.lun("istgt", 128 * MiB))
    source = volume.create("/source", 80 * MiB)
    volume.io("/source", "write -P 1 0 80M")
    before = volume.free_bytes()
    assert "the volume is full" in run_failing("vmfsctl", "cp", source, volume.url("/copy"))
    assert volume.free_bytes() == before

    proxy = lab.proxy(volume.lun.portal)
    proxy.delay(0.01)
    slow = volume.through(proxy.portal)
    copy = lab.spawn("vmfsctl", "cp", "--depth", 1, slow.url("/source"), slow.url("/copy"))
    wait_for(lambda: volume.free_bytes() < before, "the copy to begin")
    os.kill(copy.pid, signal.SIGINT)
    assert copy.wait() == 1 and "interrupt" in copy.output()
    assert volume.free_bytes() == before
    volume.check()


def test_blockdev_mirror_moves_a_running_guests_disk_to_another_volume(lab):
    old, new = (Volume.format(lab.lun(kind)) for kind in ("istgt", "tgt"))
    for volume in (old, new):
        volume.create("/disk", 128 * MiB)
    guest = lab.guest(*old.blockdev("/disk"), *virtio_blk("disk"))
    load = guest.start_workload("/dev/vda", block=64 * KiB)
    load.advance()
    guest.vm.qmp("blockdev-add", new.options("/disk", "new"))
    guest.vm.qmp("blockdev-mirror", job_id="move", device="disk", target="new", sync="full")
    guest.vm.qmp.event("BLOCK_JOB_READY")
    guest.vm.qmp("job-complete", id="move")
    assert "error" not in guest.vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    guest.vm.qmp("blockdev-del", node_name="disk")
    run("vmfsctl", "rm", old.url("/disk"))
    load.finish()
    guest.vm.quit()
    assert new.report("info")["allocated-bytes"] <= 16 * MiB
