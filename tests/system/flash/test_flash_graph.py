"""Nodes, jobs and commands above and below the cache that could go round it."""

import pytest
from flash_rig import SIZE, Rig, wreck

from harness.flash import cache_status, flash_hosts, wait_for_policy
from harness.paths import MiB
from harness.process import run, run_json
from harness.qemu import blockdev
from harness.qmp import QmpError


def add_target(lab, vm):
    vm.qmp("blockdev-add", driver="file", node_name="target", filename=str(lab.sparse_file(SIZE)))


def backup(node):
    return {"job-id": "job", "device": node, "target": "target", "sync": "full"}


def overlay(rig):
    url = rig.volume.url("/vm/overlay")
    return {"node-name": "disk", "snapshot-file": url, "snapshot-node-name": "new"}


def run_job(vm, command, **arguments):
    """Returns its error, if any."""
    vm.qmp(command, job_id="job", **arguments)
    vm.qmp.event("JOB_STATUS_CHANGE", id="job", status="concluded")
    (job,) = vm.qmp("query-jobs")
    vm.qmp("job-dismiss", id="job")
    return job.get("error")


def put_below(vm, node):
    slow = {"driver": "throttle", "node-name": "slow", "throttle-group": "brake"}
    vm.qmp("blockdev-reopen", options=[slow | {"file": node, "discard": "unmap"}])


def get_stuck(rig, vm):
    rig.io(vm, *[f"write -f -P {1 + index} 0 4k" for index in range(200)])
    wreck(rig.hosts[0].logs()[0])
    vm.qmp.event("FLASH_CACHE_STATE", state="stuck")


@pytest.mark.parametrize("policy", ["write-through", "write-back"])
def test_a_format_above_the_cache_cannot_grow_the_disk_by_writing(lab, policy):
    (host,) = flash_hosts(lab, 1)
    image = lab.dir / "disk.qcow2"
    run("qemu-img", "create", "-f", "qcow2", image, SIZE)
    file = {"driver": "file", "filename": str(image)}
    vm = lab.qemu(
        *host.cache(file, policy=policy, vault=str(lab.dir / "vault")),
        *blockdev(driver="qcow2", node_name="top", file="cache"),
    )
    for command in ("write -P 1 0 3M", "write -z 4M 64k"):
        assert "No space" in vm.io("top", command, check=False)
    assert "put a growing format below the cache" in vm.process.output()
    vm.kill()
    run("vmfsctl", "flash", "replay", host.dir)
    run("qemu-io", "-c", f"read -P 0 0 {SIZE}", image)


def test_activation_refuses_a_disk_that_is_stale_under_another_vault(lab):
    rig = Rig(lab)
    vault = str(lab.dir / "vault")
    rig.dirty_vm(vault=vault).kill()
    vm = lab.qemu(*rig.arguments(rig.hosts[0]), "-S", "-incoming", "defer")
    with pytest.raises(QmpError, match="with another vault"):
        vm.qmp("blockdev-set-active", active=True)
    vm.kill()

    vm = rig.start(None, "-S", "-incoming", "defer", vault=vault)
    vm.qmp("blockdev-set-active", active=True)
    rig.check(vm)


def test_a_stale_disk_is_neither_backed_up_nor_resized_without_the_cache(lab):
    rig = Rig(lab)
    rig.dirty_vm().kill()
    vm = lab.qemu(*rig.volume.blockdev("/vm/disk"))
    add_target(lab, vm)
    with pytest.raises(QmpError, match="on host a"):
        vm.qmp("blockdev-backup", backup("disk"))
    with pytest.raises(QmpError, match="on host a"):
        vm.qmp("block_resize", node_name="disk", size=2 * SIZE)
    vm.quit()
    rig.start().quit()
    rig.check_disk()


@pytest.mark.parametrize("policy", ["write-through", "write-back"])
def test_snapshot_save_and_load_may_name_the_node_below(lab, policy):
    rig = Rig(lab, form="qcow2")
    vm = rig.start(slow=policy == "write-back", policy=policy)
    snapshot = {"tag": "one", "vmstate": "disk", "devices": ["disk"]}
    rig.write(vm, 100, aligned=True)
    saved = bytes(rig.expected)
    assert not run_job(vm, "snapshot-save", **snapshot)
    wait_for_policy(vm, policy)
    rig.write(vm, 100, aligned=True)
    assert not run_job(vm, "snapshot-load", **snapshot)
    rig.expected[:] = saved
    rig.check(vm)
    wait_for_policy(vm, policy)
    vm.quit()
    rig.check_disk()


def test_a_transaction_must_act_below_the_cache_first(lab):
    rig = Rig(lab, form="qcow2")
    vm = rig.dirty_vm()
    add_target(lab, vm)
    actions = [
        {"type": "blockdev-backup", "data": backup("cache")},
        {"type": "blockdev-snapshot-sync", "data": overlay(rig)},
    ]
    with pytest.raises(QmpError, match="must come first"):
        vm.qmp("transaction", actions=actions)
    vm.qmp.events.clear()
    vm.qmp("transaction", actions=actions[::-1])
    vm.qmp.event("BLOCK_JOB_COMPLETED")
    vm.quit()
    rig.check_disk()


def test_a_reopen_of_the_cache_drains_it(lab):
    rig = Rig(lab)
    vm = rig.start(slow=True)
    rig.write(vm, 15, aligned=True)
    options = rig.hosts[0].options(
        "slow",
        policy="write-back",
        max_destage_ms=10**6,
        max_dirty_writes=10**4,
        destage_batch=1,
    )
    vm.qmp("blockdev-reopen", options=[options])
    assert cache_status(vm)["dirty-writes"] == 0
    wait_for_policy(vm, "write-back")


def test_a_disk_is_not_copied_while_its_cache_cannot_drain(lab):
    rig = Rig(lab, form="qcow2")
    vm = rig.start(slow=True)
    add_target(lab, vm)
    get_stuck(rig, vm)
    for command, arguments in [
        ("blockdev-snapshot-sync", overlay(rig)),
        ("blockdev-backup", backup("disk")),
    ]:
        with pytest.raises(QmpError, match="has not drained"):
            vm.qmp(command, arguments)
    vm.qmp("flash-cache-accept-loss", node_name="cache")
    vm.qmp("blockdev-snapshot-sync", overlay(rig))
    vm.quit()


def test_snapshots_and_reopens_fail_while_the_cache_cannot_drain(lab):
    rig = Rig(lab, form="qcow2")
    vm = rig.start(slow=True)
    add_target(lab, vm)
    assert not run_job(vm, "snapshot-save", tag="old", vmstate="disk", devices=["disk"])
    wait_for_policy(vm, "write-back")
    get_stuck(rig, vm)
    for node in ("disk", "cache"):
        for command, tag in [("snapshot-save", "new"), ("snapshot-load", "old")]:
            error = run_job(vm, command, tag=tag, vmstate=node, devices=[node])
            assert "'cache' has not drained" in (error or ""), (command, node)
    with pytest.raises(QmpError, match="'cache' has not drained"):
        put_below(vm, "target")
    for node, words in [("disk", "Need a root block node"), ("cache", "Failed to create")]:
        with pytest.raises(QmpError, match=words):
            vm.qmp("blockdev-snapshot-internal-sync", device=node, name="new")

    loss = vm.qmp("flash-cache-accept-loss", node_name="cache")
    rig.io(vm, f"read -P {200 - loss['writes']} 0 4k")
    vm.qmp("blockdev-snapshot-internal-sync", device="cache", name="new")
    vm.quit()
    snapshots = run_json("qemu-img", "info", "--output=json", rig.url)["snapshots"]
    assert [snapshot["name"] for snapshot in snapshots] == ["old", "new"]


def test_the_cache_forgets_its_blocks_only_if_a_reopen_swaps_a_node_below(lab):
    rig = Rig(lab)
    rig.volume.create("/other", 2 * SIZE)
    rig.volume.io("/other", f"write -P 2 0 {2 * SIZE}")
    vm = rig.start(None, *rig.volume.blockdev("/other", "other"))
    rig.fill(vm)
    put_below(vm, "disk")
    assert cache_status(vm)["cached-bytes"] == SIZE
    put_below(vm, "other")
    vm.io("cache", f"read -P 2 0 {2 * SIZE}")
    wait_for_policy(vm, "write-back")
    vm.quit()
    rig.check_disk()


def test_caching_ends_when_the_disk_moves_to_a_shared_file(lab):
    rig = Rig(lab)
    rig.volume.create("/shared", SIZE, "zeroed")
    vm = rig.start(None, *rig.volume.blockdev("/shared", "shared", multi_writer=True))
    rig.fill(vm)
    other = lab.qemu(*rig.volume.blockdev("/shared", multi_writer=True))
    other.io("disk", f"write -P 1 0 {SIZE}")
    put_below(vm, "shared")
    status = wait_for_policy(vm, "uncached")
    assert status["policy"] == "write-back" and "others may write" in status["reason"]
    vm.process.wait_for_output("others may write")
    rig.check(vm)
    other.io("disk", f"write -P 2 0 {MiB}")
    rig.io(vm, f"read -P 2 0 {MiB}")
    put_below(vm, "disk")
    assert "reason" not in wait_for_policy(vm, "write-back")
