"""Vault files that are copied, or named for the wrong disk."""

import shutil

import pytest

from harness.flash import flash_hosts, vault, wait_for_policy
from harness.paths import MiB
from harness.process import run, run_failing, wait_for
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
    assert f"another disk, {ours}" in refusal(cached(host, other, path))
    assert other.read_bytes() == bytes(8 * MiB) and vault(path)["stale"]
    lab.qemu(*cached(host, ours, path)).io("cache", "read -P 9 0 1M")


def refusal(arguments):
    """The monitor that does not exist ends the daemon if it opens the disk after all."""
    return run_failing("qemu-storage-daemon", *arguments, "--monitor", "chardev=none")


def cached_node(host, disk, path):
    return host.cache(disk, policy="write-back", vault=str(path))


def test_a_dirty_vault_is_replayed_only_onto_its_own_lun_through_any_portal(lab):
    (host,) = flash_hosts(lab, 1)
    ours, other = lab.target("istgt", sizes=[8 * MiB, 8 * MiB]).luns
    path = lab.dir / "vault"
    written(lab, cached_node(host, ours.stock_options(), path), 9).kill()
    assert "another disk (iscsi" in refusal(cached_node(host, other.stock_options(), path))
    assert not any(other.backing.read_bytes()) and vault(path)["stale"] and host.logs()
    proxied = ours.through(lab.proxy(ours.portal).portal)
    lab.qemu(*cached_node(host, proxied.stock_options(), path)).io("cache", "read -P 9 0 1M")


def test_a_dirty_vault_is_not_replayed_onto_another_lun_at_the_same_address(lab):
    (host,) = flash_hosts(lab, 1)
    target = lab.target("tgt", sizes=[8 * MiB])
    (lun,) = target.luns
    arguments = cached_node(host, lun.stock_options(), lab.dir / "vault")
    written(lab, arguments, 9).kill()
    unit = ("--tid", 1, "--lun", lun.number)
    target.admin("logicalunit", "update", *unit, "--params", "scsi_id=abcdef")
    assert "another disk (iscsi" in refusal(arguments)


def test_a_dirty_vault_is_not_replayed_onto_another_export_or_another_part_of_one(lab):
    (host,) = flash_hosts(lab, 1)

    def served():
        disk = blockdev(driver="file", node_name="disk", filename=str(lab.sparse_file(16 * MiB)))
        server = lab.storage_daemon(*disk)
        server.export("disk")
        return {"driver": "nbd", "server": {"type": "unix", "path": str(server.folder / "nbd")}}

    def part(export, offset):
        disk = {"driver": "raw", "file": export, "offset": offset, "size": 8 * MiB}
        return cached_node(host, disk, lab.dir / "vault")

    ours = served()
    written(lab, part(ours, 8 * MiB), 9).kill()
    assert "another disk (nbd" in refusal(part(served(), 8 * MiB))
    assert f"at offset {8 * MiB}" in refusal(part(ours, 0))
    lab.qemu(*part(ours, 8 * MiB)).io("cache", "read -P 9 0 1M")


def test_another_file_under_the_disks_name_gets_its_writes_only_on_request(lab):
    (host,) = flash_hosts(lab, 1)
    image, path = lab.sparse_file(8 * MiB), lab.dir / "vault"
    assert "there is no vault" in run_failing("vmfsctl", "flash", "accept-move", path)
    vm = written(lab, cached(host, image, path), 9)
    assert "is locked" in run_failing("vmfsctl", "flash", "accept-move", path)
    vm.kill()
    shutil.copy(image, image.with_name("new")).replace(image)
    assert f"accept-move {path}" in refusal(cached(host, image, path))
    assert "another disk" in run_failing("vmfsctl", "flash", "replay", host.dir)
    run("vmfsctl", "flash", "accept-move", path)
    assert "replayed" in run("vmfsctl", "flash", "replay", host.dir).stdout
    assert image.read_bytes()[:MiB] == b"\x09" * MiB


@pytest.mark.parametrize("is_set_back", [False, True])
def test_a_disk_that_was_set_back_without_its_vault_file_gets_no_later_writes(lab, is_set_back):
    (host,) = flash_hosts(lab, 1)
    image, path = lab.sparse_file(8 * MiB), lab.dir / "vault"
    # Writes to the sector at 4 MiB fail, and so stay in the log.
    rule = {"event": "pwritev", "sector": 4 * MiB // 512, "iotype": "write"}
    file = {"driver": "file", "filename": str(image)}
    failing = {"driver": "blkdebug", "image": file, "inject-error": [rule]}
    vm = lab.qemu(*cached_node(host, failing, path))
    for block in range(10):
        vm.io("cache", f"write -f -P 1 {block * 5000} 4k")
    wait_for(lambda: vault(path)["checkpoint"] == 10, "a checkpoint", interval=0.1)
    vm.io("cache", "write -f -P 2 4M 4k")
    # The disk may rightly have either of what the log has after the checkpoint.
    vm.io("cache", "write -f -P 3 0 40k")
    vm.kill()
    with image.open("r+b") as disk:
        disk.write(bytes(MiB) if is_set_back else b"\x03" * 40 * 1024)
    if is_set_back:
        assert "lacks writes that it once had" in refusal(cached(host, image, path))
        assert not any(image.read_bytes()) and host.logs()
        run("vmfsctl", "flash", "accept-move", path)
    lab.qemu(*cached(host, image, path)).io("cache", "read -P 2 4M 4k")


def test_a_loss_that_is_accepted_for_a_copy_of_a_vault_file_spares_the_original(lab):
    (host,) = flash_hosts(lab, 1)
    path, copy = lab.dir / "vault", lab.dir / "copy"
    written(lab, cached(host, lab.sparse_file(8 * MiB), path), 9).kill()
    shutil.copy(path, copy)
    run("vmfsctl", "flash", "accept-loss", "--force", copy)
    assert vault(path)["stale"] and not vault(copy)["stale"]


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
