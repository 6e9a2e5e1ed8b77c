"""Each row of the table of failures, with real processes."""

import errno
import shutil
import time

import pytest
from flash_rig import BadFlash, Rig, wreck

from harness.flash import cache_status, flash_hosts, vault, wait_for_policy
from harness.paths import MiB
from harness.process import run, run_failing, wait_for
from harness.qemu import blockdev, virtio_blk
from harness.qmp import QmpError


def peer_names(vm):
    return sorted(peer["host"] for peer in cache_status(vm)["replicas"])


def test_without_peers_it_replays_on_restart_and_waits_elsewhere(lab):
    rig = Rig(lab, hosts=2, kind="istgt", form="qcow2")
    a, b = rig.hosts
    rig.dirty_vm(a).kill()
    arguments = rig.arguments(b, replay_timeout_ms=500)
    assert f"{a.logs()[0]} on host a" in run_failing("qemu-storage-daemon", *arguments)
    vm = rig.start(a)
    assert cache_status(vm)["counters"]["replayed-writes"] > 100
    rig.check(vm)
    assert len(a.logs()) == 1


@pytest.mark.parametrize("rescue", ["replay", "serve"])
def test_a_waiting_vm_starts_once_the_old_flash_is_back(lab, rescue):
    rig = Rig(lab, hosts=2, form="qcow2")
    a, b = rig.hosts
    rig.dirty_vm(a).kill()
    export = ["--nbd-server", f"addr.type=unix,addr.path={lab.dir}/nbd"]
    export += ["--export", "nbd,id=e,node-name=cache"]
    arguments = rig.arguments(b)
    waiting = lab.spawn("qemu-storage-daemon", *arguments, *export)
    waiting.wait_for_output("waiting for a replay")
    if rescue == "serve":
        a.serve()
    else:
        assert "replayed" in run("vmfsctl", "flash", "replay", a.dir).stdout
    waiting.connect(lab.dir / "nbd").close()
    is_same = rig.contents(f"nbd+unix:///cache?socket={lab.dir}/nbd") == rig.expected
    assert is_same


def test_a_peer_replays_by_itself_through_a_chain_with_its_own_credentials(lab):
    rig = Rig(lab, hosts=2, form="vmdk-chain")
    a, b = rig.hosts
    run("qemu-io", "-f", "vmdk-chain", *[w for c in rig.changes(50) for w in ("-c", c)], rig.url)
    run("vmfsctl", "mv", rig.url, rig.volume.url("/vm/base"))
    run("qemu-img", "create", "-f", "vmdk-chain", "-b", "base", "-F", "vmdk-chain", rig.url)

    # The same LUN, behind a password for the peer and an open portal for the owner.
    (lab.dir / "password").write_text("twelve-chars\n")
    target = lab.target("istgt", images=[rig.volume.lun.backing], chap=("peer", "twelve-chars"))
    config = b.dir / "flash.conf"
    own_way = f"url = {target.luns[0]}?user=peer\npassword-file = {lab.dir}/password"
    config.write_text(config.read_text().replace(f"url = {rig.volume.lun}", own_way))
    b.serve()

    vm = rig.dirty_vm(a, peers=1)
    assert rig.vault()["formats"] == ["vmdk-chain"] * 2
    vm.kill()
    shutil.rmtree(a.dir)
    b.daemon.wait_for_output("replayed")
    rig.check_disk()
    wait_for(lambda: b.logs() == [], "the replica to be deleted")


def test_the_vm_starts_at_once_on_any_host_while_two_peers_race_to_replay(lab):
    rig = Rig(lab, hosts=4, kind="istgt")
    a, b, c, d = rig.hosts
    b.serve(), c.serve()
    rig.dirty_vm(a, peers=2).kill()
    shutil.rmtree(a.dir)
    vm = rig.start(d, peers=2)
    rig.check(vm)
    wait_for_policy(vm, "write-back")
    rig.write(vm, 50)
    wait_for(lambda: len(b.logs() + c.logs()) == 2, "the old replicas to be deleted")
    vm.quit()
    rig.check_disk()


@pytest.mark.parametrize("policy", ["write-through", "write-back"])
def test_a_failed_flash_loses_nothing_in_write_through_or_with_a_peer(lab, policy):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    b.serve()
    if policy == "write-back":
        vm = rig.dirty_vm(a, peers=1)
    else:
        vm = rig.start(a, policy=policy)
        rig.write(vm)
    wreck(a.logs()[0])
    rig.release(vm)
    rig.check(vm)
    assert "the flash failed" in wait_for_policy(vm, "uncached")["reason"]
    rig.write(vm, 50)
    vm.qmp("flash-cache-set-policy", node_name="cache", policy=policy)
    wait_for_policy(vm, policy)
    vm.quit()
    rig.check_disk()


@pytest.mark.parametrize("peers", [0, 1])
def test_io_errors_from_the_flash_lose_nothing_with_a_peer_or_if_they_pass(lab, monkeypatch, peers):
    rig, flash = Rig(lab, hosts=2), BadFlash(lab)
    a, b = rig.hosts
    b.serve()
    vm = flash.start(rig, monkeypatch, a, slow=True, peers=peers)
    rig.io(vm, *[command.replace("write", "write -f") for command in rig.changes(100, True)])
    flash.become("failing")
    if not peers:
        stuck = vm.qmp.event("FLASH_CACHE_STATE", state="stuck")["data"]
        assert "Input/output error" in stuck["reason"] and stuck["dirty-bytes"] > 0
        flash.become("well")
    rig.release(vm)
    assert "Input/output error" in wait_for_policy(vm, "uncached")["reason"]
    rig.write(vm, 20)
    vm.quit()
    rig.check_disk()


@pytest.mark.parametrize("policy", ["write-through", "write-back"])
def test_a_hung_flash_holds_up_neither_the_guest_nor_the_monitor(lab, monkeypatch, policy):
    rig, flash = Rig(lab, hosts=2), BadFlash(lab)
    a, b = rig.hosts
    b.serve()
    options = {"policy": policy, "slow": policy == "write-back", "flash_timeout_ms": 1000}
    vm = flash.start(rig, monkeypatch, a, peers=1, **options)
    rig.write(vm, 100)
    flash.become("hung")
    rig.release(vm)
    start = time.monotonic()
    rig.write(vm, 10, aligned=True)
    vm.qmp("stop")
    assert "did not answer within 1" in wait_for_policy(vm, "uncached")["reason"]
    rig.check(vm)
    vm.quit()
    assert time.monotonic() - start < 15
    rig.check_disk()


def test_a_flash_that_hangs_for_a_while_loses_nothing_without_peers(lab, monkeypatch):
    rig, flash = Rig(lab), BadFlash(lab)
    vm = flash.start(rig, monkeypatch, slow=True, flash_timeout_ms=1000)
    rig.write(vm, 100)
    flash.become("hung")
    assert "did not answer" in vm.qmp.event("FLASH_CACHE_STATE", state="stuck")["data"]["reason"]
    flash.become("well")
    rig.release(vm)
    wait_for_policy(vm, "uncached")
    vm.quit()
    rig.check_disk()


@pytest.mark.parametrize("fate", ["deleted", "replaced", "moved with its folder"])
def test_a_log_that_has_lost_its_name_is_drained_while_it_can_still_be_read(lab, fate):
    rig = Rig(lab)
    vm = rig.dirty_vm()
    (log,) = rig.hosts[0].logs()
    if fate == "deleted":
        log.unlink()
    elif fate == "replaced":
        shutil.copy(log, log.with_suffix(".new")).replace(log)
    else:
        log.parent.rename(lab.dir / "elsewhere")
    event = vm.qmp.event("FLASH_CACHE_STATE", state="draining")["data"]
    assert f"{log} has been deleted" in event["reason"]
    rig.release(vm)
    wait_for_policy(vm, "uncached")
    vm.kill()
    rig.check_disk()


def test_a_replica_that_is_deleted_is_made_anew(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    b.serve()
    vm = rig.start(a, peers=1)
    b.logs()[0].unlink()
    b.daemon.wait_for_output("has been deleted")
    wait_for(b.logs, "a new replica")
    wait_for_policy(vm, "write-back")
    assert [log.name for log in b.logs()] == [peer["log"] for peer in rig.vault()["peers"]]


def test_sigterm_ends_qemu_and_keeps_the_log_once_the_disk_cancels_every_request(lab):
    (host,) = flash_hosts(lab, 1)
    image = {"driver": "file", "filename": str(lab.sparse_file(8 * MiB))}
    rule = {"event": "pwritev", "errno": errno.ECANCELED, "immediately": True}
    cancelling = {"driver": "blkdebug", "image": image, "inject-error": [rule]}
    options = {"policy": "write-back", "vault": str(lab.dir / "vault")}
    vm = lab.qemu(*host.cache(cancelling, **options), *virtio_blk("cache", share_rw=True))
    vm.io("cache", "write -f -P 9 0 1M")
    start = time.monotonic()
    assert vm.process.terminate() == 0
    assert time.monotonic() - start < 10
    assert f"1 MiB of writes are left in {host.logs()[0]}" in vm.process.output()
    lab.qemu(*host.cache(image, **options)).io("cache", "read -P 9 0 1M")


def test_a_failed_flash_without_peers_stops_the_guest_until_the_loss_is_accepted(lab):
    rig = Rig(lab)
    vm = rig.start(None, *virtio_blk("cache", share_rw=True), slow=True)
    with pytest.raises(QmpError, match="lost nothing"):
        vm.qmp("flash-cache-accept-loss", node_name="cache")
    rig.io(vm, *[f"write -f -P {1 + index} 0 4k" for index in range(200)])
    wreck(rig.hosts[0].logs()[0])
    vm.qmp.event("FLASH_CACHE_STATE", state="stuck")
    vm.wait_for_state("io-error")
    assert "No space" in rig.io(vm, "write 1M 4k", check=False).stdout
    assert rig.vault()["stale"]

    loss = vm.qmp("flash-cache-accept-loss", node_name="cache")
    assert loss["writes"] > 100 and loss["bytes"] == loss["writes"] * 4096
    assert cache_status(vm)["effective-policy"] == "uncached"
    rig.io(vm, f"read -P {200 - loss['writes']} 0 4k")
    assert not rig.vault()["stale"]


def test_the_loss_of_every_copy_is_accepted_only_on_request(lab):
    rig = Rig(lab, form="qcow2")
    rig.dirty_vm().kill()
    wreck(rig.hosts[0].logs()[0])
    assert "at most 16 MiB" in run_failing("vmfsctl", "flash", "accept-loss", rig.url)
    assert rig.vault()["stale"]
    assert "may have lost" in run("vmfsctl", "flash", "accept-loss", "--force", rig.url).stdout
    assert rig.contents(rig.url, "qcow2") != rig.expected
    assert "has all its writes" in run_failing("vmfsctl", "flash", "accept-loss", rig.url)


@pytest.mark.parametrize("failure", ["kill", "freeze"])
def test_a_failed_peer_is_replaced_and_drops_its_records_when_it_comes_back(lab, failure):
    rig = Rig(lab, hosts=3)
    a, b, c = rig.hosts
    b.serve()
    vm = rig.dirty_vm(a, peers=1, peer_timeout_ms=1000)
    generation = rig.vault()["generation"]
    c.serve()
    vm.qmp.events.clear()
    getattr(b.daemon, failure)()
    assert "a peer failed" in vm.qmp.event("FLASH_CACHE_STATE", state="draining")["data"]["reason"]
    rig.release(vm)
    vm.qmp.event("FLASH_CACHE_STATE", effective_policy="write-through")
    wait_for_policy(vm, "write-back")
    assert peer_names(vm) == ["c"] and rig.vault()["generation"] > generation

    rig.write(vm)
    vm.quit()
    assert b.logs() != []
    b.serve() if failure == "kill" else b.daemon.thaw()
    wait_for(lambda: b.logs() == [], "the old replica to be dropped")
    rig.check_disk()


def test_a_host_that_loses_the_lun_stalls_and_its_peer_replays(lab):
    rig = Rig(lab, hosts=2, kind="istgt")
    a, b = rig.hosts
    b.serve()
    proxy = lab.proxy(rig.volume.lun.portal)
    timeout = {"io_timeout_ms": 3000}
    vm = rig.dirty_vm(a, peers=1, volume=rig.volume.through(proxy.portal), file=timeout, **timeout)
    proxy.cut()
    b.daemon.wait_for_output("replayed")
    rig.check_disk()

    # The old primary comes back, to a disk that has moved on.
    rig.volume.io("/vm/disk", *rig.changes(300))
    proxy.mend()
    for command in ("read 0 8M", "write -f 0 4k"):
        assert "failed" in rig.io(vm, command, check=False).stdout
    vm.kill()
    assert "dropped" in run("vmfsctl", "flash", "replay", a.dir).stdout
    rig.check_disk()


def test_a_peer_that_loses_the_lun_stops_counting(lab):
    rig = Rig(lab, hosts=2, kind="istgt")
    a, b = rig.hosts
    proxy = lab.proxy(rig.volume.lun.portal)
    config = b.dir / "flash.conf"
    config.write_text(config.read_text().replace(rig.volume.lun.portal, proxy.portal))
    b.serve("--io-timeout-ms", 500)
    vm = rig.start(a, peers=1)
    assert peer_names(vm) == ["b"]
    proxy.cut()
    wait_for(lambda: "too few peers: 0 of 1" in cache_status(vm).get("reason", ""), "a fall-back")
    assert cache_status(vm)["effective-policy"] == "write-through"
    proxy.mend()
    wait_for_policy(vm, "write-back")


def test_another_host_goes_on_from_the_checkpoint_when_the_replaying_one_dies(lab):
    rig = Rig(lab, hosts=3, kind="istgt")
    a, b, c = rig.hosts
    proxy = lab.proxy(rig.volume.lun.portal)
    config = b.dir / "flash.conf"
    config.write_text(config.read_text().replace(rig.volume.lun.portal, proxy.portal))
    b.serve(), c.serve()
    vm = rig.start(a, slow=True, peers=2, size=128 * MiB)
    rig.io(vm, *[command.replace("write", "write -f") for command in rig.changes(500, True)])
    c.daemon.kill()
    vm.kill()
    shutil.rmtree(a.dir)
    before = rig.vault()["checkpoint"]
    proxy.delay(0.004)
    wait_for(lambda: rig.vault()["checkpoint"] > before + 50, "b's checkpoint", interval=0.1)
    b.daemon.kill()
    assert rig.vault()["stale"]
    left = 500 - rig.vault()["checkpoint"]

    report = run("vmfsctl", "flash", "replay", c.dir).stdout
    assert 0 < int(report.split("replayed ")[1].split()[0]) < left + 100
    rig.check_disk()


def test_when_every_host_is_lost_the_flash_alone_is_enough(lab):
    rig = Rig(lab, kind="istgt", form="vmdk-chain")
    rig.dirty_vm().kill()
    rescued = lab.new_folder("surrogate") / "flash"
    rescued.mkdir()
    (log,) = rig.hosts[0].logs()
    shutil.move(log, rescued)
    assert "write-back" in run("vmfsctl", "flash", "status", rescued).stdout
    assert "replayed" in run("vmfsctl", "flash", "replay", rescued).stdout
    rig.check_disk()


def test_a_local_disk_has_its_vault_in_a_locked_file(lab):
    a, b = flash_hosts(lab, 2)
    b.serve()
    image, path = lab.sparse_file(8 * MiB), lab.dir / "disk.vault"
    disk = {"driver": "file", "filename": str(image), "locking": "off"}
    options = a.options(disk, policy="write-back", peers=1, vault=str(path))
    vm = lab.qemu(*blockdev(options))
    vm.io("cache", "write -P 9 0 4M")
    assert [peer["host"] for peer in vault(path)["peers"]] == ["b"]
    assert "locked by another" in run_failing("qemu-storage-daemon", *blockdev(options))
    vm.kill()
    b.daemon.wait_for_output("replayed")
    assert image.read_bytes()[: 4 * MiB] == b"\x09" * 4 * MiB and not vault(path)["stale"]
