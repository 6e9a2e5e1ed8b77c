"""Vault files that are copied, or named for the wrong disk."""

import shutil

from harness.flash import flash_hosts, vault, wait_for_policy
from harness.paths import MiB
from harness.process import run_failing, wait_for
from harness.qemu import blockdev


def cached(host, image, path):
    disk = {"driver": "file", "filename": str(image)}
    return blockdev(host.options(disk, policy="write-back", peers=0, vault=str(path)))


def written(lab, arguments, pattern):
    vm = lab.qemu(*arguments)
    wait_for_policy(vm, "write-back")
    vm.io("cache", f"write -f -P {pattern} 0 1M")
    return vm


def test_a_dirty_vault_is_not_replayed_onto_another_disk(lab):
    (host,) = flash_hosts(lab, 1)
    ours, other, path = lab.sparse_file(8 * MiB), lab.sparse_file(8 * MiB), lab.dir / "vault"
    written(lab, cached(host, ours, path), 9).kill()
    # Ends the daemon if it opens the disk after all.
    no_monitor = ("--monitor", "chardev=none")
    refusal = run_failing("qemu-storage-daemon", *cached(host, other, path), *no_monitor)
    assert f"another disk, {ours}" in refusal
    assert other.read_bytes() == bytes(8 * MiB) and vault(path)["stale"]
    lab.qemu(*cached(host, ours, path)).io("cache", "read -P 9 0 1M")


def test_the_recovery_of_a_copy_leaves_the_originals_log(lab):
    (host,) = flash_hosts(lab, 1)
    original, copy = (cached(host, lab.sparse_file(8 * MiB), lab.dir / name) for name in "12")
    written(lab, original, 1).quit()
    shutil.copy(lab.dir / "1", lab.dir / "2")
    for vm in [written(lab, original, 2), written(lab, copy, 3)]:
        vm.kill()
    lab.qemu(*copy).io("cache", "read -P 3 0 1M")
    lab.qemu(*original).io("cache", "read -P 2 0 1M")


def test_a_vault_file_that_is_deleted_is_made_again_or_else_write_back_ends(lab):
    (host,) = flash_hosts(lab, 1)
    path = lab.new_folder("vaults") / "vault"
    vm = written(lab, cached(host, lab.sparse_file(8 * MiB), path), 1)
    path.unlink()
    vm.io("cache", "write -f -P 2 0 4k")
    wait_for(lambda: path.exists() and vault(path)["stale"], "a new vault file")
    shutil.rmtree(path.parent)
    vm.io("cache", "write -f -P 3 0 4k")
    assert f"{path} has been deleted" in wait_for_policy(vm, "write-through")["reason"]
