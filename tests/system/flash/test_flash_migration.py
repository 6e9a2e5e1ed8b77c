"""Live migration with a cache on either side."""

from flash_rig import SIZE, Rig

from harness.flash import cache_status, flash_hosts, vault, wait_for_policy
from harness.paths import MiB
from harness.process import wait_for
from harness.qemu import blockdev, finish_migration, migrate, start_migration, virtio_blk
from harness.volume import Volume


def destination(rig, host, **options):
    return rig.start(host, "-incoming", "defer", **options)


def counters(vm):
    return cache_status(vm)["counters"]


def test_the_switch_over_waits_for_the_drain_and_a_cancel_returns_to_write_back(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    source = rig.dirty_vm(a)
    start_migration(source, destination(rig, b))
    source.qmp.event("FLASH_CACHE_STATE", state="draining", reason="the VM is being migrated")
    wait_for(lambda: source.qmp("query-migrate").get("ram", {}).get("remaining") == 0, "the copy")
    rig.write(source, 2)
    assert source.state() == "running" and cache_status(source)["dirty-writes"] > 0
    source.qmp("migrate_cancel")
    wait_for_policy(source, "write-back")

    target = destination(rig, b)
    start_migration(source, target)
    rig.release(source)
    finish_migration(source, target)
    assert cache_status(source)["state"] == "inactive"
    wait_for_policy(target, "write-back")
    assert rig.vault()["owner"]["host"] == "b"
    rig.check(target)


def test_misses_come_from_the_old_host_but_for_what_was_written_since(lab):
    rig = Rig(lab, hosts=2, form="vmdk-chain", options=["-o", "subformat=vmfsThin"])
    a, b = rig.hosts
    a.serve()
    source = rig.start(a)
    rig.fill(source)
    target = destination(rig, b, size=4 * MiB)
    migrate(source, target)
    source.quit()
    blocks = iter(range(1024))
    wait_for(
        lambda: rig.io(target, f"read {next(blocks) * 4}k 4k") and counters(target)["remote-hits"],
        "a remote read",
    )

    # Its own cache is too small to keep these writes.
    rig.write(target, 400)
    rig.check(target)
    assert cache_status(target)["remote-reads"]

    target.quit()
    wait_for(lambda: a.logs() == [], "the old host's copy to be deleted")
    rig.check_disk()


def test_remote_reads_stop_when_they_no_longer_hit(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    a.serve()
    rig.volume.io("/vm/disk", f"write -P 1 0 {SIZE}")
    source = rig.start(a, policy="write-through")
    rig.io(source, "read 0 1M")
    target = destination(rig, b, policy="write-through")
    migrate(source, target)
    blocks = iter(range(256, SIZE // 4096))

    def has_stopped():
        rig.io(target, *[f"read {next(blocks) * 4}k 4k" for _ in range(32)])
        return not cache_status(target)["remote-reads"]

    wait_for(has_stopped, "remote reads to stop")
    assert counters(target)["remote-misses"] == 256
    wait_for(lambda: a.logs() == [], "the old host's copy to be deleted")


def test_no_remote_reads_after_a_stay_on_a_host_without_a_cache(lab):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    a.serve()
    source = rig.dirty_vm(a)
    rig.release(source)
    plain = lab.qemu(*rig.volume.blockdev("/vm/disk"), "-incoming", "defer")
    plain.nbd = plain.export("disk")
    migrate(source, plain)
    rig.write(plain)
    target = destination(rig, b)
    migrate(plain, target)
    assert not cache_status(target)["remote-reads"]
    rig.check(target)


def test_no_remote_reads_off_a_volume_where_a_stay_without_a_cache_leaves_no_trace(lab):
    a, b = flash_hosts(lab, 2)
    a.serve()
    disk = blockdev(driver="file", node_name="disk", filename=str(lab.sparse_file(SIZE)))
    options = {"policy": "write-back", "vault": str(lab.dir / "vault")}
    source = lab.qemu(*disk, *a.cache("disk", **options))
    source.io("cache", "write -f -P 1 0 64k")
    plain = lab.qemu(*disk, "-incoming", "defer")
    migrate(source, plain)
    plain.io("disk", "write -P 2 0 64k")
    target = lab.qemu(*disk, *b.cache("disk", **options), "-incoming", "defer")
    migrate(plain, target)
    assert not cache_status(target)["remote-reads"]
    target.io("cache", "read -P 2 0 64k")
    wait_for(lambda: a.logs() == [], "the old host's copy to be deleted")


def test_a_vm_migrates_to_a_host_whose_flash_is_missing(lab):
    rig = Rig(lab)
    source = rig.start()
    rig.write(source, 20)
    target = destination(rig, None, dir=str(lab.dir / "missing"))
    assert "No such file" in target.process.output()
    migrate(source, target)
    wait_for(lambda: "No such file" in cache_status(target).get("reason", ""), "the reason")
    rig.check(target)


def test_a_guest_writes_through_two_migrations_and_the_death_of_its_host(lab):
    volume = Volume.format(lab.lun("istgt"), heartbeat_ms=500)
    url = volume.create("/disk", 32 * MiB)
    a, b = flash_hosts(lab, 2, volume.lun)
    a.serve(), b.serve()
    threads = [{"iothread": "one"}, {"iothread": "two"}]

    def arguments(host):
        return [
            *("-object", "iothread,id=one", "-object", "iothread,id=two"),
            *volume.blockdev("/disk"),
            *host.cache("disk", policy="write-back", peers=1, size=8 * MiB),
            *virtio_blk("cache", num_queues=2, iothread_vq_mapping=threads),
        ]

    guest = lab.guest(*arguments(a), cpus=2)
    load = guest.start_workload("/dev/vda")
    for old, new, postcopy in [(a, b, False), (b, a, True)]:
        load.advance(200)
        guest.migrate(guest.vm.successor({str(old.dir): str(new.dir)}), postcopy=postcopy)
        status = wait_for_policy(guest.vm, "write-back")
        assert [peer["host"] for peer in status["replicas"]] == [old.name]
    load.finish()
    guest.vm.kill()
    a.daemon.kill()
    wait_for(lambda: not vault(url)["stale"], "b to replay", interval=0.2)
    load.check(lab.guest(*arguments(b)))
