"""Answers that look like success and are not, and those that ask us to wait."""

import pytest
from array_rig import BOTH_LOCKINGS, Rig, lease_states, writes_of

from harness import scsi
from harness.paths import KiB, MiB
from harness.process import run
from harness.volume import wait_for_lease


def deferred(key, descriptor=False):
    return scsi.sense(key, 0x0C, deferred=True, descriptor=descriptor)


def reads_of_12_kib(command):
    return command.opcode in scsi.READ and command.length == 12 * KiB


NOT_CARRIED_OUT = {
    "target-failure": scsi.TARGET_FAILURE,
    "underflow": scsi.NOTHING_TRANSFERRED,
    "deferred-recovered": deferred(scsi.RECOVERED_ERROR),
    "deferred-recovered-descriptor": deferred(scsi.RECOVERED_ERROR, descriptor=True),
    "deferred-medium": deferred(scsi.MEDIUM_ERROR),
    "deferred-no-sense": deferred(0),
}


@pytest.mark.parametrize("name", NOT_CARRIED_OUT)
def test_a_write_that_was_not_carried_out_is_sent_again(lab, name):
    rig = Rig(lab)
    vm = rig.start()
    fault = rig.array.answer(NOT_CARRIED_OUT[name], writes_of(2), count=1)
    vm.disk.begin_write(2).wait()
    assert fault.commands and vm.disk.values() == {2}


def test_no_sense_key_ends_the_process(lab):
    """libiscsi has no name for some of them."""
    rig = Rig(lab)
    vm = rig.start()
    for key in range(16):
        with rig.array.answer(scsi.sense(key, 0x11), reads_of_12_kib, count=1):
            vm.io("disk", "read 0 12k", check=False)
    assert vm.disk.values() == {1}


def test_a_read_that_ends_in_target_failure_is_sent_again(lab):
    rig = Rig(lab)
    vm = rig.start()
    fault = rig.array.answer(scsi.TARGET_FAILURE, reads_of_12_kib, count=1)
    assert vm.disk.values(0, 12 * KiB) == {1} and fault.commands


def test_a_flush_that_ends_in_target_failure_is_not_acknowledged_as_it_is(lab):
    rig = Rig(lab, "tgt")
    vm = rig.start()
    vm.disk.begin_write(2).wait()
    carried_out = rig.array.watch(scsi.SYNCHRONIZE_CACHE)
    rig.array.answer(scsi.TARGET_FAILURE, scsi.SYNCHRONIZE_CACHE, count=1)
    assert vm.disk.begin_flush().error() or carried_out.commands


@pytest.mark.parametrize("name", ["target-failure", "underflow"])
def test_a_write_that_is_never_carried_out_fails(lab, name):
    rig = Rig(lab)
    vm = rig.start(io_timeout_ms=1500)
    rig.array.answer(NOT_CARRIED_OUT[name], writes_of(2))
    assert vm.disk.begin_write(2).error()


@pytest.mark.parametrize("kind", BOTH_LOCKINGS)
def test_metadata_survives_a_target_failure_of_every_fifth_write(lab, kind):
    rig = Rig(lab, kind, heartbeat_ms=100)
    turns = iter(range(1, 1 << 30))
    with rig.array.answer(
        scsi.TARGET_FAILURE, lambda each: each.opcode in scsi.ANY_WRITE and next(turns) % 5 == 0
    ):
        rig.volume.create("/folder/disk", 8 * MiB)
        rig.volume.io("/folder/disk", "write -P 2 0 2M")
    rig.direct.io("/folder/disk", "read -P 2 0 2M")
    rig.direct.check()


@pytest.mark.parametrize("descriptor", [False, True], ids=["fixed", "descriptor"])
def test_a_deferred_error_fails_flushes_until_the_file_is_opened_again(lab, descriptor):
    rig = Rig(lab, "tgt")
    vm = rig.start()
    clean = rig.add(vm, "clean")
    clean.write(1)
    vm.disk.begin_write(2).wait()
    rig.array.answer(deferred(scsi.MEDIUM_ERROR, descriptor), writes_of(3), count=1)
    vm.disk.begin_write(3, 4 * KiB).wait()
    for _ in range(2):
        assert vm.disk.begin_flush().error()
    clean.write(2)
    vm.qmp("block-export-del", id="export", mode="hard")
    vm.qmp.event("BLOCK_EXPORT_DELETED")
    vm.qmp("blockdev-del", node_name="disk")
    rig.add(vm, "disk").write(4)


@pytest.mark.parametrize("way", ["asynchronous-message", "new-session"])
def test_a_deferred_error_counts_however_it_comes(lab, way):
    rig = Rig(lab, "tgt")
    vm = rig.start()
    with rig.array.answer(scsi.GOOD, writes_of(2)):  # it is in the cache, and will be lost
        vm.disk.begin_write(2).wait()
    loss, number = deferred(scsi.MEDIUM_ERROR), rig.target.luns[0].number
    if way == "new-session":
        first = len(rig.array.logins)
        fault = rig.array.answer(
            loss, lambda each: each.session >= first and each.opcode not in scsi.INQUIRY, count=1
        )
        rig.array.drop()
        fault.wait()
    else:
        rig.array.each_session(lambda each: each.announce(number, loss) if each.login else None)
    rig.pass_heartbeats(1)
    assert vm.disk.begin_flush().error() == "EIO"


def test_a_deferred_error_that_was_recovered_fails_no_flush(lab):
    rig = Rig(lab, "tgt")
    vm = rig.start()
    vm.disk.begin_write(2).wait()
    rig.array.answer(deferred(scsi.RECOVERED_ERROR), writes_of(3), count=1)
    vm.disk.write(3, 4 * KiB)
    assert vm.disk.values(0, 8 * KiB) == {2, 3}


def test_a_failed_cache_flush_keeps_another_files_first_writes_from_being_committed(lab):
    """Their blocks may still hold what a deleted file left there."""
    rig = Rig(lab, "tgt")
    vm = rig.start()
    other = rig.add(vm, "other")
    other.write(1)
    with rig.array.answer(scsi.GOOD, writes_of(2)):  # it is in the cache, and will be lost
        other.begin_write(2, 8 * MiB).wait()
    vm.disk.begin_write(3).wait()
    fault = rig.array.answer(scsi.sense(0x4, 0x44), scsi.SYNCHRONIZE_CACHE, count=1)
    vm.disk.begin_flush().error()
    assert fault.commands
    assert other.begin_flush().error()


def test_the_queue_shrinks_to_what_the_array_takes(lab):
    rig = Rig(lab, heartbeat_ms=1000)
    url, count = rig.volume.create("/disk", 64 * MiB, "zeroed"), 2000
    refused = rig.array.limit_queue(4)
    run("qemu-img", "bench", "-f", "raw", "-c", count, "-d", 64, "-s", "4k", "-S", "12k", url)
    assert 0 < len(refused.commands) < count / 10


@pytest.mark.parametrize("kind", BOTH_LOCKINGS)
def test_members_wait_out_a_full_pool_and_go_on_by_themselves(lab, kind):
    rig = Rig(lab, kind, heartbeat_ms=200)
    vms = [rig.start(f"/disk{number}") for number in range(2)]
    with rig.array.fill_pool():
        writes = [vm.disk.begin_write(2, 8 * MiB * number) for number, vm in enumerate(vms)]
        rig.pass_heartbeats(15)
        assert not any(write.is_done() for write in writes)
    for number, (vm, write) in enumerate(zip(vms, writes)):
        write.wait()
        vm.disk.begin_flush().wait()
        assert vm.disk.values(8 * MiB * number) == {2}
        assert lease_states(vm) <= {"fenced", "live"}
    rig.direct.check()


def test_a_write_to_a_pool_that_stays_full_fails_with_enospc(lab):
    rig = Rig(lab, heartbeat_ms=200)
    vm = rig.start(io_timeout_ms=2000)
    with rig.array.fill_pool():
        write = vm.disk.begin_write(2)
        rig.pass_heartbeats(5)
        assert not write.is_done()
        assert write.error() == "ENOSPC"
    wait_for_lease(vm, "live")
    vm.disk.write(3)


def test_truenas_gets_long_writes_although_its_product_name_is_like_istgts(lab):
    rig = Rig(lab, "tgt")
    rig.array.pose_as("TrueNAS", "iSCSI Disk")
    writes = rig.array.watch(writes_of(1))
    rig.start()
    assert max(write.length for write in writes.commands) > 256 * KiB


def test_a_ping_that_meets_queued_write_data_costs_no_session(lab):
    rig = Rig(lab, "tgt", heartbeat_ms=1000)
    vm = rig.start(io_timeout_ms=4000)
    sessions = rig.array.sessions
    rig.array.pings_amid_writes = True
    for value in range(2, 6):
        vm.disk.write(value, 0, 4 * MiB)
        rig.array.ping()
    assert vm.disk.values(0, 4 * MiB) == {5}
    assert [
        each for each in sessions if each not in rig.array.sessions and not each.logged_out
    ] == []
