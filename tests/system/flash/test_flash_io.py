"""The cache at work on one host."""

import json
from pathlib import Path

import pytest
from flash_rig import SIZE, Rig

from harness.flash import cache_status, flash_hosts, vault, wait_for_policy
from harness.paths import KiB, MiB
from harness.process import run, run_failing, run_json, wait_for
from harness.qemu import blockdev
from harness.volume import status as status_of_file


@pytest.mark.parametrize(
    "policy, form",
    [
        ("uncached", "raw"),
        ("write-through", "qcow2"),
        ("write-back", "vmdk-chain"),
        ("write-back", "qcow2"),
    ],
)
def test_a_cache_smaller_than_the_disk_keeps_the_data_and_drains_on_close(lab, policy, form):
    rig = Rig(lab, form=form)
    vm = rig.start(policy=policy, size=4 * MiB)
    for _ in range(2):
        rig.write(vm, 400)
        rig.check(vm)
    assert cache_status(vm)["effective-policy"] == policy
    vm.quit()
    rig.check_disk()
    rig.volume.check()
    assert rig.hosts[0].logs() == []


def warm_vm(rig, **options):
    rig.expected[:] = b"\x01" * SIZE
    rig.volume.io("/vm/disk", f"write -P 1 0 {SIZE}", *rig.changes(50, aligned=True))
    vm = rig.start(**options)
    rig.io(vm, f"read 0 {SIZE}")
    wait_for(lambda: cache_status(vm)["cached-bytes"] == SIZE, "the cache to fill")
    return vm


def test_reads_hit_and_a_bad_checksum_falls_back_to_the_disk(lab):
    rig = Rig(lab)
    vm = warm_vm(rig, policy="write-through")
    rig.io(vm, "read 0 1M")
    status = cache_status(vm)
    assert (status["counters"]["read-misses"], status["counters"]["read-hits"]) == (2048, 256)
    assert status["index-bytes"] <= status["size"] * 0.005

    with Path(status["log"]).open("r+b") as log:
        log.seek(16 * KiB)
        log.write(b"\x55" * SIZE)
    rig.check(vm)
    status = cache_status(vm)
    assert status["counters"]["checksum-errors"] > 0
    assert status["effective-policy"] == "write-through"


def test_nothing_cached_is_served_after_another_writer_has_had_the_disk(lab):
    rig = Rig(lab)
    vm = warm_vm(rig)
    vm.qmp("blockdev-set-active", active=False)
    other = rig.start(None, "-S", "-incoming", "defer", policy="uncached")
    other.qmp("blockdev-set-active", active=True)
    rig.write(other, 50)
    other.qmp("blockdev-set-active", active=False)
    vm.qmp("blockdev-set-active", active=True)
    rig.check(vm)


def test_the_policy_changes_under_load(lab):
    rig = Rig(lab)
    vm = rig.start()
    load = lab.spawn("qemu-img", "bench", "-w", "-f", "raw", "-c", 10**9, "--pattern", 7, vm.nbd)
    for policy in ["write-through", "write-back", "uncached", "write-back"] * 2:
        written = status_of_file(vm, "file")["counters"]["writes"]
        wait_for(
            lambda: status_of_file(vm, "file")["counters"]["writes"] > written + 20, "more writes"
        )
        vm.qmp.events.clear()
        vm.qmp("flash-cache-set-policy", node_name="cache", policy=policy)
        vm.qmp.event("FLASH_CACHE_STATE", effective_policy=policy, state="running")
        assert rig.vault()["stale"] == (policy == "write-back")
    load.require_running()
    load.kill()
    rig.expected[:] = rig.contents(vm.nbd)
    assert set(rig.expected) <= {0, 7} and rig.expected[0] == 7

    assert "cache: write-back, running" in vm.qmp.hmp("info flash-cache")
    assert vm.qmp.hmp("flash_cache_set_policy cache write-through") == ""
    wait_for_policy(vm, "write-through")
    vm.kill()
    rig.check_disk()


def test_flow_control_slows_a_burst_and_keeps_to_the_cap(lab):
    rig = Rig(lab)
    vm = rig.start(slow=True, max_dirty=64 * KiB)
    rig.io(vm, *[f"write -P 1 {index * 16}k 8k" for index in range(16)])
    status = cache_status(vm)
    assert 0 < status["dirty-bytes"] <= 64 * KiB
    assert status["counters"]["delayed-writes"] > 0
    vm.qmp.event("FLASH_CACHE_THROTTLE", throttled=True)
    rig.release(vm)
    vm.qmp.event("FLASH_CACHE_THROTTLE", throttled=False)


@pytest.mark.parametrize("job", ["blockdev-mirror", "blockdev-backup"])
def test_a_job_or_an_export_of_the_cached_node_sees_dirty_data(lab, job):
    rig = Rig(lab, form="qcow2")
    vm = rig.dirty_vm()
    rig.check(vm)
    assert any(run["zero"] for run in run_json("qemu-img", "map", "--output=json", vm.nbd))
    target = lab.sparse_file(SIZE)
    vm.qmp("blockdev-add", driver="file", node_name="target", filename=str(target))
    vm.qmp(job, job_id="job", device="cache", target="target", sync="full")
    vm.qmp.event("BLOCK_JOB_READY" if job == "blockdev-mirror" else "BLOCK_JOB_COMPLETED")
    assert cache_status(vm)["dirty-writes"] > 0
    is_same = target.read_bytes() == rig.expected
    assert is_same


def test_a_job_below_the_cache_drains_it_and_keeps_it_write_through(lab):
    rig = Rig(lab, form="qcow2")
    vm = rig.dirty_vm()
    target = lab.sparse_file(SIZE)
    vm.qmp("blockdev-add", driver="file", node_name="target", filename=str(target))
    before = bytes(rig.expected)
    vm.qmp("blockdev-backup", job_id="job", device="disk", target="target", sync="full", speed=1)
    assert cache_status(vm)["dirty-writes"] == 0
    rig.release(vm)
    rig.write(vm, 50)
    assert "below the cache" in wait_for_policy(vm, "write-through")["reason"]
    vm.qmp("block-job-set-speed", device="job", speed=0)
    vm.qmp.event("BLOCK_JOB_COMPLETED")
    wait_for_policy(vm, "write-back")
    is_same = target.read_bytes() == before
    assert is_same


def test_snapshots_of_a_running_vm_drain_first(lab):
    rig = Rig(lab, form="qcow2")
    vm = rig.dirty_vm()
    rig.release(vm)
    vm.qmp("vmfs-cluster-snapshot", snapshots=[{"node-name": "file", "path": "/vm/copy"}])
    is_same = rig.contents(rig.volume.url("/vm/copy"), "qcow2") == rig.expected
    assert is_same

    wait_for_policy(vm, "write-back")
    rig.write(vm)
    before = bytes(rig.expected)
    overlay = rig.volume.url("/vm/overlay")
    vm.qmp(
        "blockdev-snapshot-sync", node_name="disk", snapshot_file=overlay, snapshot_node_name="new"
    )
    wait_for_policy(vm, "write-back")
    rig.write(vm)
    assert vault(overlay)["formats"] == ["qcow2", "qcow2"]
    vm.kill()
    run("vmfsctl", "flash", "replay", rig.hosts[0].dir)
    are_same = (
        rig.contents(rig.url, "qcow2") == before,
        rig.contents(overlay, "qcow2") == rig.expected,
    )
    assert are_same == (True, True)


def test_savevm_loadvm_and_resize_go_through_the_cache(lab):
    (host,) = flash_hosts(lab, 1)
    image = lab.dir / "disk.qcow2"
    run("qemu-img", "create", "-f", "qcow2", image, SIZE)
    disk = {"driver": "qcow2", "file": {"driver": "file", "filename": str(image)}}
    vm = lab.qemu(*host.cache(disk, policy="write-back", vault=str(lab.dir / "vault")))
    vm.io("cache", "write -P 1 0 1M")
    assert vm.qmp.hmp("savevm one") == ""
    wait_for_policy(vm, "write-back")
    vm.io("cache", "write -P 2 0 1M")
    assert vm.qmp.hmp("loadvm one") == ""
    vm.io("cache", "read -P 1 0 1M")
    vm.qmp("block_resize", node_name="cache", size=2 * SIZE)
    wait_for_policy(vm, "write-back")
    vm.io("cache", f"write -P 3 {SIZE} 1M")
    vm.kill()
    run("vmfsctl", "flash", "replay", host.dir)
    run("qemu-io", "-c", "read -P 1 0 1M", "-c", f"read -P 3 {SIZE} 1M", image)


def test_openers_without_the_cache_are_told_where_the_data_is(lab):
    rig = Rig(lab, form="vmdk-chain", options=["-o", "subformat=vmfsThin"])
    rig.dirty_vm().kill()
    (log,) = rig.hosts[0].logs()
    (extent,) = [
        name
        for name in run("vmfsctl", "ls", rig.volume.url("/vm")).stdout.split()
        if "flat" in name
    ]
    for command in (
        ["qemu-img", "convert", "-f", "vmdk-chain", rig.url, lab.dir / "copy"],
        ["qemu-io", "-f", "raw", "-c", "read 0 4k", rig.volume.url(f"/vm/{extent}")],
        ["vmfsctl", "cp", rig.url, lab.dir / "copy"],
        ["vmfsctl", "snapshot", rig.url, rig.volume.url("/vm/snapshot")],
        ["qemu-storage-daemon", *rig.volume.blockdev("/vm/disk"), "--nbd-server"]
        + [f"addr.type=unix,addr.path={lab.dir}/nbd", "--export", "nbd,id=e,node-name=disk"],
    ):
        assert f"{log} on host a" in run_failing(*command)

    # Nor does the cache help, if it is put over another view of the same files.
    for path, words in [(f"/vm/{extent}", "another disk"), ("/vm/disk", "as a vmdk-chain disk")]:
        node = rig.hosts[0].options(rig.volume.options(path))
        assert words in run_failing("qemu-io", "-c", "read 0 1", "json:" + json.dumps(node))
    rig.start().quit()
    rig.check_disk()


def test_a_folder_is_shared_fairly_among_vms(lab):
    (host,) = flash_hosts(lab, 1)
    total = 48 * MiB

    def start(*sizes):
        disk = {"driver": "null-co", "read-zeroes": True}
        nodes = [
            host.options(disk, node_name=f"n{index}", size=size * MiB, dir_size=total)
            for index, size in enumerate(sizes)
        ]
        return lab.qemu(*[word for node in nodes for word in blockdev(node)])

    def wait_for_shares(vms, *wanted):
        def reached():
            assert sum(log.stat().st_size for log in host.logs()) <= total + 64 * KiB
            sizes = [each["size"] for vm in vms for each in vm.qmp("query-flash-cache")]
            return [round(size / MiB) for size in sizes] == list(wanted)

        wait_for(reached, f"shares of {wanted}")

    noisy = start(64, 64)
    wait_for_shares([noisy], 24, 24)
    noisy.io("n0", "read 0 64M")
    greedy, modest = start(64), start(8)
    wait_for_shares([noisy, greedy, modest], 10, 10, 20, 8)
    noisy.quit()
    wait_for_shares([greedy, modest], 40, 8)
