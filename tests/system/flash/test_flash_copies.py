"""Copies and rollbacks of a LUN that are made while a cache holds some of its writes."""

import shutil

from flash_rig import Rig

from harness.flash import cache_status, vault
from harness.process import run, run_failing, wait_for
from harness.volume import FAST_HEARTBEAT_MS, Volume


def copy_lun(rig, vm):
    """Returns the copy's file, and what the disk holds there. The cache then moves on from it."""
    rig.write(vm, 20)
    wait_for(lambda: cache_status(vm)["dirty-writes"] == 0, "the destager")
    copy, contents = rig.lab.new_folder("copy") / "lun", bytes(rig.expected)
    vm.process.freeze()
    run("cp", "--sparse=always", rig.volume.lun.backing, copy)
    vm.process.thaw()
    rig.write(vm, 20)
    logged = cache_status(vm)["counters"]["logged-writes"]
    wait_for(lambda: rig.vault()["checkpoint"] == logged, "a checkpoint", interval=0.1)
    rig.brake(vm)
    rig.write(vm, 100)
    (log,) = rig.hosts[0].logs()
    wait_for(lambda: rig.log_status(log)["checkpoint"] >= logged, "the log's mark")
    return copy, contents


def test_a_resignatured_copy_opens_as_it_was_taken_and_leaves_the_original_its_logs(lab):
    rig = Rig(lab, hosts=2, kind="istgt")
    a, b = rig.hosts
    b.serve()
    vm = rig.start(a, peers=1, destage_batch=1)
    image, contents = copy_lun(rig, vm)
    generation = cache_status(vm)["generation"]
    copy = Volume(lab.target("istgt", images=[image]).luns[0], FAST_HEARTBEAT_MS)
    run("vmfsctl", "resignature", copy.lun)

    other = rig.start(b, volume=copy)
    is_as_taken = rig.contents(other.nbd) == contents
    assert is_as_taken and f"is a copy of {rig.url}" in other.process.output()
    other.quit()
    assert not vault(copy.url("/vm/disk"))["stale"]
    status = cache_status(vm)
    assert (status["state"], status["generation"]) == ("running", generation)
    vm.kill()
    shutil.rmtree(a.dir)
    rig.wait_for_replay()
    rig.check_disk()


def test_a_log_is_not_replayed_onto_a_lun_that_was_rolled_back(lab):
    rig = Rig(lab)
    (host,) = rig.hosts
    vm = rig.start(destage_batch=1)
    earlier, contents = copy_lun(rig, vm)
    vm.kill()
    run("cp", "--sparse=always", earlier, rig.volume.lun.backing)
    assert "has been set back" in run_failing("vmfsctl", "flash", "replay", host.dir)
    assert "has been set back" in run_failing("qemu-storage-daemon", *rig.arguments(host))
    assert host.logs() != []
    run("vmfsctl", "flash", "accept-loss", "--force", rig.url)
    rig.expected[:] = contents
    rig.check_disk()


def test_a_copy_of_a_volume_in_a_file_takes_no_log_from_the_original(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    b.serve()
    vm = rig.dirty_vm(a, peers=1)
    lun = lab.lun("file")
    vm.process.freeze()
    run("cp", "--sparse=always", rig.volume.lun.backing, lun.backing)
    vm.process.thaw()
    copy = Volume(lun, FAST_HEARTBEAT_MS)
    arguments = rig.arguments(b, volume=copy, replay_timeout_ms=0)
    assert "its owner is still writing it" in run_failing("qemu-storage-daemon", *arguments)
    assert len(cache_status(vm)["replicas"]) == 1

    b.daemon.kill(), vm.kill()
    run("cp", "--sparse=always", rig.volume.lun.backing, lun.backing)
    rig.start(a, volume=copy).quit()
    assert "replayed" in run("vmfsctl", "flash", "replay", a.dir).stdout
    rig.check_disk()
