"""The filter and its monitor commands, in real QEMUs without a guest."""

import json

import pytest
from stats_helpers import NULL, control, filled, filtered, histogram, query, wait_for_trace

from harness.paths import KiB, MiB
from harness.process import run, run_failing, wait_for
from harness.qemu import blockdev, migrate, virtio_blk, virtio_scsi
from harness.qmp import QmpError


def test_a_hand_computed_stream_lands_in_its_buckets(lab):
    vm = lab.qemu(*filtered())
    for command in ["read 0 4k", "read 4k 4k", "write 1G 512", "read 8k 4097", "write 0 1M"]:
        vm.io("top", command)
    entry = query(vm)
    assert len(entry["histograms"]) == 16
    assert filled(entry, "io-length") == {512: 1, 4096: 2, 8191: 1, "over": 1}
    assert filled(entry, "seek-distance") == {-500000: 1, -16: 1, 1: 1, "over": 1}
    assert filled(entry, "seek-distance", "read") == {1: 2}
    assert filled(entry, "seek-distance-closest") == {-6: 1, 1: 2, "over": 1}
    assert filled(entry, "outstanding-ios") == {1: 5}
    lengths = histogram(entry, "io-length", "read")
    assert [lengths[key] for key in ("count", "min", "max", "mean")] == [3, 4096, 4097, 4096]


def test_latency_is_that_of_the_node_below(lab):
    vm = lab.qemu(*filtered(NULL | {"latency-ns": 110 * 10**6}))
    vm.io("top", "read 0 4k")
    entry = query(vm)
    assert filled(entry, "latency") == {"over": 1}
    exact_ns = 1000 * histogram(entry, "latency")["max"]
    assert entry["latency-percentiles"][0]["p50-ns"] == pytest.approx(exact_ns, rel=0.02)


def test_commands_are_counted_whole_and_reach_the_node_below(lab):
    image = lab.sparse_file(16 * MiB)
    file = {"driver": "file", "filename": str(image)}
    limits = {"max-transfer": 64 * KiB, "opt-discard": 64 * KiB}
    disk = blockdev(limits, driver="blkdebug", node_name="disk", image=file, discard="unmap")
    vm = lab.qemu(*disk, *filtered("disk"), *virtio_blk("top"))
    commands = ["write -f -P 7 0 4M", "discard 4k 1M", "write -z 2M 1M", "flush"]
    for command in commands:
        assert vm.qmp.hmp(f'qemu-io -d top-device/virtio-backend "{command}"') == ""
    counters = query(vm)["counters"]
    assert [counters[kind] for kind in ("writes", "discards", "zero-writes", "flushes")] == [1] * 4
    assert counters["write-bytes"] == 4 * MiB
    data = image.read_bytes()
    assert data[64 * KiB : MiB] == bytes(MiB - 64 * KiB)
    assert data[2 * MiB : 4 * MiB] == bytes(MiB) + b"\7" * MiB


@pytest.mark.parametrize("discard, kept", [({}, 7), ({"discard": "unmap"}, 0)])
def test_an_inline_node_discards_only_if_the_filter_is_told_to(lab, discard, kept):
    image = lab.sparse_file(MiB)
    vm = lab.qemu(*filtered({"driver": "file", "filename": str(image)}, **discard))
    vm.io("top", "write -P 7 0 1M")
    vm.io("top", "discard 0 1M")
    assert set(image.read_bytes()) == {kept}


def test_errors_pass_through_and_are_counted(lab):
    rule = {"event": "none", "iotype": "read", "errno": 28, "sector": 8}
    vm = lab.qemu(*filtered({"driver": "blkdebug", "image": NULL, "inject-error": [rule]}))
    vm.io("top", "read 0 4k")
    assert "No space left" in vm.io("top", "read 4k 4k", check=False)
    entry = query(vm)
    assert (entry["counters"]["errors"], histogram(entry, "latency")["count"]) == (1, 1)


def test_start_stop_and_reset(lab):
    vm = lab.qemu(*filtered(enabled=False), *filtered(name="other"))

    def after_a_read():
        vm.io("top", "read 0 4k")
        entry = query(vm)
        return entry["enabled"], histogram(entry, "io-length")["count"], entry["memory-bytes"] > 0

    assert after_a_read() == (False, 0, False)
    control(vm, "start")
    assert after_a_read() == (True, 1, True)
    assert query(vm)["memory-bytes"] < MiB
    vm.qmp("scsi-stats-control", action="stop")
    assert after_a_read() == (False, 1, True)
    assert not query(vm, "other")["enabled"]
    control(vm, "start")
    control(vm, "reset")
    assert after_a_read() == (True, 1, True)
    seen = [e["action"] for e in vm.qmp.seen("SCSI_STATS_CHANGED") if e["node-name"] == "top"]
    assert seen == ["start", "stop", "start", "reset"]


def test_mistakes_get_clear_errors(lab):
    vm = lab.qemu(*blockdev(NULL, node_name="disk"), *filtered("disk"), *virtio_blk("top"))
    precious = lab.dir / "precious"
    precious.write_text("data")
    trace = {"action": "trace-start", "node-name": "top"}
    add = {"driver": "scsi-stats", "node-name": "new", "file": NULL}
    for command, arguments, words in [
        ("query-scsi-stats", {"node-name": "nope"}, "no node called 'nope'"),
        ("scsi-stats-control", {"action": "stop", "node-name": "disk"}, "not a scsi-stats node"),
        ("scsi-stats-control", trace, "needs 'node-name' and 'file'"),
        ("scsi-stats-control", {"action": "stop", "file": "x"}, "Only trace-start"),
        ("scsi-stats-control", trace | {"file": str(precious)}, "File exists"),
        ("scsi-stats-control", trace | {"file": f"{lab.dir}/t", "buffer-size": 1}, "buffer-size"),
        ("scsi-stats-insert", {"device": "nope", "node-name": "new"}, "no disk called 'nope'"),
        ("scsi-stats-insert", {"device": "top-device", "node-name": "disk"}, "Duplicate"),
        ("scsi-stats-remove", {"node-name": "disk"}, "not a scsi-stats node"),
        ("blockdev-add", add | {"window": 0}, "window must be from 1 to 256"),
        ("blockdev-add", add | {"cache-block-size": 5000}, "power of two"),
    ]:
        with pytest.raises(QmpError, match=words):
            vm.qmp(command, arguments)
    assert precious.read_text() == "data" and not (lab.dir / "t").exists()
    assert [entry["node-name"] for entry in vm.qmp("query-scsi-stats")] == ["top"]
    options = "driver=scsi-stats,file.driver=null-co,window=999"
    assert "window must be" in run_failing("qemu-img", "info", "--image-opts", options)
    vm.quit()


def test_the_human_monitor_draws_bars(lab):
    vm = lab.qemu(*blockdev(NULL, node_name="disk"), *virtio_scsi("disk", share_rw=True))
    assert "No scsi-stats nodes" in vm.qmp.hmp("info scsi-stats")
    assert vm.qmp.hmp("scsi_stats_insert disk-device top") == ""
    assert vm.qmp.hmp(f"scsi_stats_control -r trace-start top {lab.dir}/t") == ""
    for command in ["read 0 4k", "read 4k 4k", "write 0 512"]:
        vm.io("top", command)
    assert vm.qmp.hmp("scsi_stats_control stop") == ""
    wait_for_trace(vm)
    text = vm.qmp.hmp("info scsi-stats * ioLength")
    rows = [line.split() for line in text.splitlines()]
    assert ["<=", "512", "1", "0", "1", "#" * 12] in rows
    assert ["4096", "2", "2", "0", "#" * 24] in rows
    assert "finished" in text and "Seek distance" not in text
    assert "Seek distance" in vm.qmp.hmp("info scsi-stats top")
    assert "no histograms called 'x'" in vm.qmp.hmp("info scsi-stats top x")
    assert "Error" in vm.qmp.hmp("scsi_stats_control dance")
    assert vm.qmp.hmp("scsi_stats_remove top") == ""
    assert vm.qmp("query-scsi-stats") == []


def test_the_storage_daemon_counts_an_nbd_client(lab):
    path = lab.dir / "nbd"
    daemon = lab.storage_daemon(
        *filtered(NULL | {"latency-ns": 10**6}),
        *("--nbd-server", f"addr.type=unix,addr.path={path}"),
        *("--export", "nbd,id=e,node-name=top"),
    )
    run("qemu-img", "bench", "-f", "raw", "-c", 500, "-d", 8, f"nbd+unix:///top?socket={path}")
    entry = query(daemon)
    assert filled(entry, "io-length", "read") == {4096: 500}
    assert 1 <= histogram(entry, "outstanding-ios")["max"] <= 7
    daemon.quit()


def test_a_read_only_disk_takes_a_filter(lab):
    disk = blockdev(NULL, node_name="disk", read_only=True)
    vm = lab.qemu(*disk, *virtio_blk("disk"))
    vm.qmp("scsi-stats-insert", device="disk-device", node_name="top", window=4)
    (block,) = vm.qmp("query-block")
    assert (block["inserted"]["node-name"], block["inserted"]["ro"]) == ("top", True)
    assert (query(vm)["devices"], query(vm)["window"]) == ([block["qdev"]], 4)


def test_block_jobs_run_below_above_and_on_the_filter(lab):
    def qcow2(name):
        path = lab.memory_dir / name
        run("qemu-img", "create", "-f", "qcow2", path, "8M")
        file = {"driver": "file", "filename": str(path)}
        vm.qmp("blockdev-add", driver="qcow2", node_name=name, file=file, backing=None)

    def finish(command, **arguments):
        vm.qmp(command, job_id="job", **arguments)
        if command in ("blockdev-mirror", "block-commit"):
            vm.qmp.event("BLOCK_JOB_READY")
            vm.qmp("job-complete", id="job")
        assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
        wait_for(lambda: vm.qmp("query-jobs") == [], "the job to go")
        vm.io("top", "read -P 7 1M 64k")

    vm = lab.qemu("-device", "virtio-scsi-pci")
    for name in ("base", "overlay", "copy", "backup", "streamed", "above"):
        qcow2(name)
    vm.qmp("blockdev-add", driver="scsi-stats", node_name="top", file="base")
    vm.qmp("device_add", driver="scsi-hd", drive="top", share_rw=True)
    vm.qmp("blockdev-snapshot", node="base", overlay="overlay")
    vm.io("top", "write -P 7 1M 64k")
    finish("block-commit", device="top", top_node="overlay")
    vm.qmp("blockdev-del", node_name="overlay")
    finish("blockdev-mirror", device="top", replaces="base", target="copy", sync="full")
    vm.qmp("blockdev-snapshot", node="copy", overlay="streamed")
    finish("block-stream", device="streamed")
    assert vm.qmp("query-block")[0]["inserted"]["node-name"] == "top"

    vm.qmp("blockdev-backup", job_id="job", device="top", target="backup", sync="none")
    with pytest.raises(QmpError, match="in use by backup job"):
        vm.qmp("scsi-stats-remove", node_name="top")
    vm.qmp("block-job-cancel", device="job")
    wait_for(lambda: vm.qmp("query-jobs") == [], "the job to go")
    finish("blockdev-backup", device="top", target="backup", sync="full")
    vm.io("backup", "read -P 7 1M 64k")

    vm.qmp("blockdev-snapshot", node="top", overlay="above")
    vm.io("above", "write -P 9 0 4k")
    finish("block-commit", device="above")
    vm.io("top", "read -P 9 0 4k")
    vm.quit()


def test_an_inserted_filter_neither_migrates_nor_outlives_its_device(lab):
    threads = ["-object", "iothread,id=io"]
    vm = lab.qemu(
        *threads, *blockdev(NULL, node_name="disk"), *virtio_scsi("disk", {"iothread": "io"})
    )
    vm.qmp("scsi-stats-insert", device="disk-device", node_name="top")
    other = vm.successor()
    other.qmp("scsi-stats-insert", device="disk-device", node_name="early")
    migrate(vm, other)
    assert [entry["node-name"] for entry in other.qmp("query-scsi-stats")] == ["early"]
    assert other.qmp.hmp('qemu-io -d disk-device "write 0 4k"') == ""
    assert query(other, "early")["counters"]["writes"] == 1
    other.qmp("device_del", id="disk-device")
    wait_for(lambda: other.qmp("query-scsi-stats") == [], "the filter to go")
    other.qmp("blockdev-del", node_name="disk")
    vm.quit()


def test_a_filter_can_be_reopened_but_keeps_its_options(lab):
    vm = lab.qemu(*blockdev(NULL, node_name="disk"), *filtered("disk", window=4))
    same = {"driver": "scsi-stats", "node-name": "top", "file": "disk", "window": 4}
    vm.qmp("blockdev-reopen", options=[same | {"read-only": True}])
    assert "read-only" in vm.io("top", "write 0 4k", check=False)
    with pytest.raises(QmpError, match="Cannot change the option 'window'"):
        vm.qmp("blockdev-reopen", options=[same | {"window": 8}])


def test_a_filter_with_a_dirty_bitmap_stays_in(lab):
    vm = lab.qemu(*filtered(), *virtio_blk("top"))
    vm.qmp("block-dirty-bitmap-add", node="top", name="changes")
    with pytest.raises(QmpError, match="has dirty bitmaps"):
        vm.qmp("scsi-stats-remove", node_name="top")
    vm.qmp("block-dirty-bitmap-remove", node="top", name="changes")
    vm.qmp("scsi-stats-remove", node_name="top")
    assert vm.qmp("query-block")[0]["inserted"]["drv"] == "null-co"
    vm.qmp("blockdev-del", node_name="top")
    vm.quit()


def test_block_status_and_resize_pass_through(lab):
    image = lab.memory_dir / "disk.qcow2"
    run("qemu-img", "create", "-f", "qcow2", image, "8M")
    options = f"driver=scsi-stats,file.driver=qcow2,file.file.filename={image}"
    run("qemu-io", "--image-opts", options, "-c", "write -c 1M 64k", "-c", "truncate 16M")
    runs = json.loads(run("qemu-img", "map", "--output=json", "--image-opts", options).stdout)
    assert [(one["length"], one["data"], one["compressed"]) for one in runs] == [
        (MiB, False, False),
        (64 * KiB, True, True),
        (15 * MiB - 64 * KiB, False, False),
    ]
