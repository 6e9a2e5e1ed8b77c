"""Logs, vaults and peers of an earlier release, whose programs are in the folder $VMFS_OLD_BIN."""

import contextlib
import os
import shutil
from pathlib import Path

import pytest
from flash_rig import Rig

from harness import process
from harness.flash import cache_status, flash_hosts, wait_for_policy
from harness.paths import MiB
from harness.process import wait_for
from harness.qemu import migrate

OLD_BIN = os.environ.get("VMFS_OLD_BIN")
pytestmark = pytest.mark.skipif(not OLD_BIN, reason="VMFS_OLD_BIN is not set")
either_way = pytest.mark.parametrize("first, second", [("old", "new"), ("new", "old")])


@contextlib.contextmanager
def release(which):
    with pytest.MonkeyPatch.context() as patch:
        if which == "old":
            patch.setattr(process, "BIN", Path(OLD_BIN))
        yield


@either_way
@pytest.mark.parametrize("rescue", ["own log", "peer", "fetch"])
def test_one_release_replays_what_the_other_has_logged(lab, first, second, rescue):
    rig = Rig(lab, hosts=3, form="qcow2")
    a, b, c = rig.hosts
    with release(first if rescue == "fetch" else second):
        replayer = process.BIN / "qemu-storage-daemon" if rescue == "peer" else "/bin/false"
        b.serve("--storage-daemon", replayer)
    with release(first):
        vm = rig.dirty_vm(a, peers=1)
    wait_for(lambda: rig.vault()["checkpoint"] > 0, "a checkpoint", interval=0.1)
    rig.write(vm, 5)
    vm.kill()
    if rescue != "own log":
        shutil.rmtree(a.dir)
    if rescue == "peer":
        rig.wait_for_replay()
    else:
        with release(second):
            rig.start(a if rescue == "own log" else c).quit()
    rig.check_disk()


@either_way
@pytest.mark.parametrize("kind", ["file", "istgt"])
def test_one_release_opens_the_others_dirty_vault_file(lab, first, second, kind):
    (host,) = flash_hosts(lab, 1)
    disk = lab.lun(kind, 8 * MiB).stock_options()
    failing = {"driver": "blkdebug", "image": disk, "inject-error": [{"event": "pwritev"}]}
    options = {"policy": "write-back", "vault": str(lab.dir / "vault")}
    with release(first):
        vm = lab.qemu(*host.cache(failing, **options))
    vm.io("cache", "write -f -P 9 0 1M")
    vm.kill()
    with release(second):
        vm = lab.qemu(*host.cache(disk, **options))
    assert cache_status(vm)["counters"]["replayed-writes"] > 0
    vm.io("cache", "read -P 9 0 1M")


@either_way
def test_a_vm_migrates_between_releases_and_reads_from_the_old_host(lab, first, second):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    with release(first):
        a.serve()
        source = rig.start(a)
    rig.fill(source)
    with release(second):
        target = rig.start(b, "-incoming", "defer", peers=1)
    migrate(source, target)
    wait_for_policy(target, "write-back")
    blocks = iter(range(2048))

    def has_hit():
        rig.io(target, f"read -P 1 {next(blocks) * 4}k 4k")
        return cache_status(target)["counters"]["remote-hits"]

    wait_for(has_hit, "a remote read")
    rig.check(target)
