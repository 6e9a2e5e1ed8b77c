"""A real guest on the volume, which verifies its own data through live migrations."""

import pytest

from harness.paths import GiB, MiB
from harness.process import run, run_failing
from harness.qemu import (
    blockdev,
    finish_migration,
    migrate,
    start_migration,
    virtio_blk,
    virtio_scsi,
    wait_for_migration,
)
from harness.volume import Volume, status

IOTHREADS = ["-object", "iothread,id=io0", "-object", "iothread,id=io1"]
TWO_QUEUES = {"num_queues": 2, "iothread_vq_mapping": [{"iothread": "io0"}, {"iothread": "io1"}]}


def test_a_guest_keeps_ext4_and_qcow2_data_through_every_kind_of_migration(lab, lun):
    volume = Volume.format(lun)
    volume.create("/vm/root", GiB)
    qcow2 = volume.url("/vm/data.qcow2")
    run("qemu-img", "create", "-f", "qcow2", qcow2, "1G")
    guest = lab.guest(
        *IOTHREADS,
        *volume.blockdev("/vm/root"),
        *volume.blockdev("/vm/data.qcow2", "file"),
        *blockdev(driver="qcow2", node_name="data", file="file"),
        *virtio_blk("disk", **TWO_QUEUES),
        *virtio_scsi("data", {"iothread": "io0"}),
        cpus=2,
    )
    guest.make_ext4("/dev/vda")
    guest.sh("cp -a /bin /mnt; cd /mnt; md5sum bin/busybox bin/workload >sums")
    loads = [
        guest.start_workload("/mnt/data", 48 * MiB),
        guest.start_workload("/dev/sda", 32 * MiB),
    ]

    def advance():
        for load in loads:
            load.advance(32)

    for postcopy in (False, True):
        advance()
        guest.migrate(postcopy=postcopy)
        assert status(guest.vm)["lock"] == "exclusive"

    cancelled = guest.vm.successor()
    start_migration(guest.vm, cancelled, ["pause-before-switchover"])
    wait_for_migration(guest.vm, "pre-switchover")
    guest.vm.qmp("migrate_cancel")
    wait_for_migration(guest.vm, "cancelled")
    advance()
    guest.migrate()

    advance()
    for load in loads:
        load.finish()
    guest.sh("umount /mnt; e2fsck -fn /dev/vda; mount /dev/vda /mnt; cd /mnt; md5sum -c sums")
    loads[0].check()
    guest.vm.quit()
    run("qemu-img", "check", qcow2)
    volume.check()


def test_a_guest_writes_through_two_queues_in_two_iothreads_at_once(lab):
    volume = Volume.format(lab.lun("istgt"))
    url = volume.create("/disk", 64 * MiB)
    guest = lab.guest(
        *IOTHREADS, *volume.blockdev("/disk"), *virtio_blk("disk", **TWO_QUEUES), cpus=2
    )
    loads = [guest.start_workload("/dev/vda", 1536 << 10, offset=n * 1536 << 10) for n in range(4)]
    guest.sh("cpu=1; for pid in $(pidof workload); do taskset -p $((cpu = 3 - cpu)) $pid; done")
    for load in loads:
        load.advance(200)
    for load in loads:
        load.finish()
    guest.vm.quit()
    run("vmfsctl", "cp", url, copy := lab.dir / "copy")
    for load in loads:
        load.check_file(copy)
    volume.check()


def test_a_full_volume_pauses_the_guest_until_there_is_room(lab):
    volume = Volume.format(lab.lun("tgt", 64 * MiB))
    volume.create("/disk", GiB)
    ballast = volume.create("/ballast", volume.free_bytes() // MiB * MiB - 6 * MiB, "thick")
    guest = lab.guest(*volume.blockdev("/disk"), *virtio_blk("disk", werror="enospc"))
    guest.sh("(sleep 1; workload write /dev/vda 0 16777216 4096 1 300 /tmp/n >/tmp/out 2>&1) &")
    assert guest.vm.qmp.event("BLOCK_IO_ERROR")["data"]["nospace"]
    guest.vm.wait_for_state("io-error")
    run("vmfsctl", "rm", ballast)
    guest.vm.qmp("cont")
    assert guest.sh("until [ -s /tmp/out ]; do usleep 50000; done; cat /tmp/out") == "verified 300"
    guest.vm.quit()
    volume.check()


@pytest.fixture
def source(lab, lun):
    """A volume, and an emulator without a guest that has written to /disk and not flushed."""
    volume = Volume.format(lun, heartbeat_ms=500)
    volume.create("/disk", 64 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk"), *virtio_blk("disk", share_rw=True))
    vm.io("disk", "write -P 1 0 4k")
    return volume, vm


def test_the_destination_sees_blocks_allocated_after_it_opened_the_file(source):
    volume, vm = source
    for step in range(2, 5):
        destination = vm.successor()
        assert status(destination)["lock"] == "none"
        vm.io("disk", f"write -P {step} {step * 8}M 4k")
        migrate(vm, destination)
        assert (status(vm)["lock"], status(destination)["lock"]) == ("none", "exclusive")
        destination.io("disk", f"read -P {step} {step * 8}M 4k")
        vm.quit()
        vm = destination
    vm.io("disk", "read -P 1 0 4k")
    vm.quit()
    volume.check()


def test_between_the_two_hosts_nobody_else_can_open_or_delete_the_file(source):
    volume, vm = source
    destination = vm.successor()
    vm.qmp("stop")  # a stopped VM's disks stay inactive at the destination until `cont`
    start_migration(vm, destination, ["late-block-activate"])
    finish_migration(vm, destination)
    assert status(vm)["lock"] == status(destination)["lock"] == "none"
    url = volume.url("/disk")
    assert "migrat" in run_failing("vmfsctl", "rm", url)
    assert "migrat" in run_failing("qemu-io", "-f", "raw", "-c", "write 0 4k", url)
    destination.qmp("cont")
    destination.io("disk", "read -P 1 0 4k")


def test_the_source_runs_on_when_the_destination_dies_in_the_hand_over(source):
    volume, vm = source
    destination = vm.successor()
    start_migration(vm, destination, ["pause-before-switchover", "return-path"])
    wait_for_migration(vm, "pre-switchover")
    destination.process.freeze()
    vm.qmp("migrate-continue", state="pre-switchover")
    vm.qmp.event("STOP")
    destination.kill()
    wait_for_migration(vm, "failed")
    vm.wait_for_state("running")
    assert status(vm)["lock"] == "exclusive"
    vm.io("disk", "read -P 1 0 4k")
    vm.io("disk", "write 32M 4k")


def test_the_old_source_cannot_go_on_beside_the_destination(source):
    volume, vm = source
    destination = vm.successor()
    migrate(vm, destination)
    assert "locked by" in vm.qmp.hmp("cont")
    destination.io("disk", "write -P 2 8M 4k")
    destination.quit()
    vm.qmp("cont")
    vm.io("disk", "read -P 2 8M 4k")
