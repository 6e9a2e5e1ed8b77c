"""Freezes, outages, path failures and takeovers, one at a time. scripts/torture mixes them."""

import time
from contextlib import closing
from pathlib import Path

import pytest

from harness import scsi
from harness.initiator import Initiator
from harness.paths import MiB
from harness.process import HarnessError, run, run_failing, wait_for
from harness.qemu import virtio_blk
from harness.volume import FAST_HEARTBEAT_MS, Volume, status, wait_for_lease

LEASE = "VMFS_CLUSTER_LEASE"


def fast_volume(lun, *flags):
    volume = Volume.format(lun, *flags, heartbeat_ms=FAST_HEARTBEAT_MS)
    volume.create("/disk", 64 * MiB)
    return volume


@pytest.fixture(params=["istgt", "tgt"])
def san(request, lab):
    """A volume with /disk, and a proxy in front of it."""
    lun = lab.lun(request.param)
    return fast_volume(lun), lab.proxy(lun.portal)


def start(lab, volume, *arguments, **options):
    vm = lab.qemu(
        *volume.blockdev("/disk", **options), *virtio_blk("disk", share_rw=True), *arguments
    )
    vm.io("disk", "write -f -P 1 0 1M")
    return vm


def begin_io(vm, command):
    """Leaves a request in flight, as a guest's would be."""
    assert vm.qmp.hmp(f'qemu-io -d disk-device/virtio-backend "aio_{command}"') == ""


def retries(vm, trouble):
    (record,) = [each for each in status(vm)["retries"] if each["class"] == trouble]
    return record["retries"]


def test_a_member_fences_itself_in_an_outage_and_rejoins_without_an_error(lab, san):
    volume, proxy = san
    vm = start(lab, volume.through(proxy.portal))
    slot = status(vm)["lease"]["slot"]
    proxy.stall()
    begin_io(vm, "write -P 2 8M 4k")
    vm.qmp.event(LEASE, state="fenced")
    time.sleep(2 * volume.takeover_seconds)
    assert status(vm)["lease"]["state"] == "fenced"  # and the monitor answers
    proxy.mend()
    vm.qmp.event(LEASE, state="live")
    vm.process.wait_for_output("wrote 4096/4096 bytes at offset 8388608")
    vm.io("disk", "read -P 2 8M 4k")
    assert status(vm)["lease"]["slot"] == slot
    assert retries(vm, "path-down") > 0


def test_a_frozen_member_sends_none_of_its_queued_writes_after_a_takeover(lab, san):
    volume, proxy = san
    vm = start(lab, volume.through(proxy.portal))
    proxy.cut()
    begin_io(vm, "write -P 2 0 4k")
    vm.process.freeze()
    proxy.mend()
    volume.io("/disk", "read -P 1 0 1M", "write -P 3 0 1M")

    vm.process.thaw()
    vm.qmp.event(LEASE, state="stale")
    vm.process.wait_for_output("aio_write failed")
    for command in ("read 0 4k", "write 0 4k"):
        assert "failed" in vm.io("disk", command, check=False)
    volume.io("/disk", "read -P 3 0 1M")

    vm.qmp("blockdev-add", volume.through(proxy.portal).options("/disk", "reopened"))
    vm.io("reopened", "read -P 3 0 1M")
    assert "failed" in vm.io("disk", "write 0 4k", check=False)


def test_a_member_frozen_half_way_through_sending_a_write_does_not_finish_it(lab):
    volume = fast_volume(lab.lun("tgt"))
    volume.io("/disk", "write -P 1 0 1M")
    library, source = lab.dir / "freeze.so", Path(__file__).with_name("freeze_in_write.c")
    run("cc", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", library, source)
    command = ["qemu-io", "-f", "raw", "-c", "write -P 2 0 3k", volume.url("/disk")]
    writer = lab.spawn(*command, env={"LD_PRELOAD": str(library)})
    wait_for(lambda: "T (stopped)" in Path(f"/proc/{writer.pid}/status").read_text(), "the freeze")
    volume.io("/disk", "write -P 3 0 1M")
    writer.thaw()
    assert writer.wait() == 1
    volume.io("/disk", "read -P 3 0 1M")


def test_a_member_that_was_frozen_and_missed_by_nobody_goes_on(lab, lun):
    volume = fast_volume(lun)
    vm = start(lab, volume)
    vm.process.freeze()
    time.sleep(1.5 * volume.takeover_seconds)
    vm.process.thaw()
    vm.io("disk", "write 8M 4k")
    for state in ("fenced", "live"):
        vm.qmp.event(LEASE, state=state)


def test_a_guest_sees_nothing_of_a_short_outage_and_loses_nothing_in_a_long_one(lab):
    lun = lab.lun("istgt")
    volume, proxy = fast_volume(lun), lab.proxy(lun.portal)
    guest = lab.guest(
        *volume.through(proxy.portal).blockdev("/disk", io_timeout_ms=6000),
        *virtio_blk("disk", werror="stop", rerror="stop"),
    )
    guest.make_ext4("/dev/vda")
    load = guest.start_workload("/mnt/data")
    load.advance()
    proxy.cut()
    guest.vm.qmp.event(LEASE, state="fenced")
    proxy.mend()
    load.advance()
    assert guest.vm.qmp.seen("BLOCK_IO_ERROR") == []

    proxy.stall()
    guest.vm.wait_for_state("io-error")
    proxy.mend()
    wait_for_lease(guest.vm, "live")
    guest.vm.qmp("cont")
    load.advance()
    load.finish()
    guest.sh("umount /mnt; e2fsck -fn /dev/vda")


def test_stop_and_quit_return_during_an_outage(lab):
    lun = lab.lun("tgt")
    volume, proxy = fast_volume(lun), lab.proxy(lun.portal)
    vm = start(lab, volume.through(proxy.portal), io_timeout_ms=1500)
    proxy.stall()
    begin_io(vm, "write 8M 4k")
    vm.qmp("stop")
    assert "aio_write failed" in vm.process.output()
    vm.quit()
    volume.io("/disk", "read -P 1 0 1M")


def test_a_lun_that_is_gone_is_told_from_a_target_that_is_down(lab):
    lun = lab.lun("tgt")
    vm = start(lab, fast_volume(lun))
    lun.target.stop()
    vm.qmp.event(LEASE, state="fenced")
    time.sleep(2)
    assert status(vm)["lease"]["state"] == "fenced"
    lun.target.start()
    vm.io("disk", "read -P 1 0 1M")

    lun.target.remove_lun(lun)
    vm.qmp.event(LEASE, state="lost")
    assert "failed" in vm.io("disk", "read 0 4k", check=False)


def test_a_reservation_that_is_never_released_is_broken_before_anybody_fences(lab):
    lun = lab.lun("tgt")
    volume = Volume.format(lun, heartbeat_ms=1000)
    volume.create("/disk", 64 * MiB)
    vm = start(lab, volume)
    with closing(Initiator(lun)) as stuck:
        stuck.reserve()
        vm.io("disk", "write -f 8M 4k")
    assert retries(vm, "reservation-conflict") > 0
    assert vm.qmp.seen(LEASE) == []


def test_bursts_of_reservations_are_retried_unseen(lab):
    lun = lab.lun("tgt")
    volume = Volume.format(lun)
    volume.create("/disk", 64 * MiB)
    vm = start(lab, volume)
    with closing(Initiator(lun)) as other, other.bursts(hold=0.005, period=0.015):
        wait_for(
            lambda: vm.io("disk", "write 0 4k") and retries(vm, "reservation-conflict") > 20,
            "conflicts",
            interval=0.001,
        )


def test_a_takeover_returns_all_that_a_dead_member_held(lab, lun):
    volume = fast_volume(lun)
    base = volume.create("/base", MiB)
    volume.io("/disk", "write 0 1M")
    free = volume.free_bytes()
    vm = start(lab, volume, "-name", "doomed", *volume.blockdev("/base", "base", read_only=True))
    vm.io("disk", "write -f 8M 1M")
    (member,) = volume.report("members")
    assert (member["name"], member["pid"], member["state"]) == ("doomed", vm.process.pid, "alive")
    locks = {lock["path"]: lock["mode"] for lock in volume.report("locks")}
    assert locks == {"/disk": "exclusive", "/base": "shared"}
    assert "doomed" in run("vmfsctl", "locks", volume.lun).stdout
    volume.check()

    vm.kill()
    assert [member["state"] for member in volume.report("members")] == ["dead"]
    run("vmfsctl", "recover", volume.lun)
    assert volume.report("members") == volume.report("locks") == []
    assert volume.free_bytes() == free - MiB
    volume.check()
    run("vmfsctl", "rm", base)


def test_a_copy_that_dies_half_way_leaves_no_file_and_no_leak(lab):
    lun = lab.lun("istgt")
    volume, proxy = fast_volume(lun), lab.proxy(lun.portal)
    free = volume.free_bytes()
    (source := lab.dir / "source").write_bytes(b"x" * (96 * MiB))
    proxy.delay(0.01)
    copy = lab.spawn("vmfsctl", "cp", source, volume.through(proxy.portal).url("/copy"))
    wait_for(lambda: proxy.sent > 8 * MiB, "the copy to be under way", interval=0.001)
    proxy.stall()
    copy.kill()
    run("vmfsctl", "recover", lun)
    run_failing("vmfsctl", "stat", volume.url("/copy"))
    assert volume.free_bytes() == free
    volume.check()


def test_recover_leaves_a_live_member_alone(lab, lun):
    volume = Volume.format(lun, heartbeat_ms=500)
    volume.create("/disk", 64 * MiB)
    vm = start(lab, volume)
    run("vmfsctl", "recover", lun)
    vm.io("disk", "write -f 8M 4k")
    assert status(vm)["lease"]["state"] == "live"


def test_array_fencing_is_refused_where_it_does_not_work(lab, lun):
    message = run_failing("vmfsctl", "format", "--fencing", "array", lun)
    assert "persistent reservations" in message or "COMPARE AND WRITE" in message
    with pytest.raises(HarnessError):
        Volume(lun, 0).report("info")


def test_a_conversion_whose_last_commit_fails_exits_with_an_error(lab):
    lun = lab.lun("tgt", 32 * MiB)
    volume = Volume.format(lun, heartbeat_ms=FAST_HEARTBEAT_MS)
    volume.create("/disk", MiB)
    data = b"the only copy..." * 256
    (source := lab.dir / "source").write_bytes(data)

    def from_the_flush_after_the_data(command):
        is_flush = command.opcode in scsi.SYNCHRONIZE_CACHE
        return bool(outage.commands) or (is_flush and data in lun.backing.read_bytes())

    array = lab.array(lun.target)
    outage = array.answer(scsi.NOT_READY, from_the_flush_after_the_data)
    target = f"driver=raw,file.driver=vmfs-cluster,file.lun={array.lun()},file.path=/disk"
    flags = ["-n", "--target-is-zero", "--target-image-opts", "-f", "raw"]
    said = run_failing("qemu-img", "convert", *flags, source, f"{target},file.io-timeout-ms=1000")
    assert "writes may be lost" in said
    volume.io("/disk", "read -P 0 0 4k")
