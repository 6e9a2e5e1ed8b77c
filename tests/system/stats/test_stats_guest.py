"""A real guest, under each kind of controller."""

import json

import pytest
from stats_helpers import control, filled, filtered, histogram, query, stats

from harness.paths import GiB, MiB
from harness.qemu import blockdev, virtio_blk, virtio_scsi

COUNT = 400
PASSED_THROUGH = {"driver": "scsi-block", "drive": "lun", "bus": "scsi-hba.0", "scsi-id": 1}
QUEUES = [{"iothread": "io0"}, {"iothread": "io1"}]


@pytest.fixture(scope="module")
def guest(module_lab):
    """vda is "top", on two IOThreads; vdb has no filter; sda is emulated; sdb is passed through."""
    lab = module_lab

    def file(size):
        return {"driver": "file", "filename": str(lab.sparse_file(size)), "locking": "off"}

    return lab.guest(
        *("-object", "iothread,id=io0", "-object", "iothread,id=io1"),
        *filtered(file(8 * GiB)),
        *virtio_blk("top", num_queues=2, iothread_vq_mapping=QUEUES, request_merging=False),
        *blockdev(file(16 * MiB), node_name="bare"),
        *virtio_blk("bare", iothread="io1"),
        *filtered(file(16 * MiB), name="scsi"),
        *virtio_scsi("scsi", serial="emulated"),
        *filtered(lab.lun("tgt").stock_options(), name="lun"),
        *("-device", json.dumps(PASSED_THROUGH)),
        cpus=2,
    )


def after(guest, kind):
    control(guest.vm, "reset")
    guest.pattern("/dev/vda", kind, COUNT, size=8 * GiB)
    (entry,) = json.loads(stats("--json", "-i", "top", guest.vm.spare_qmp))
    assert filled(entry, "io-length", "read") == {4096: COUNT}
    return filled(entry, "seek-distance"), filled(entry, "seek-distance-closest"), entry["findings"]


def test_a_sequential_stream_peaks_at_one(guest):
    seeks, closest, findings = after(guest, "sequential")
    assert seeks == closest == {1: COUNT - 1}
    assert findings[0].startswith("Sequential")


def test_a_reverse_scan_peaks_below_zero(guest):
    seeks, _, findings = after(guest, "reverse")
    assert seeks == {-8: COUNT - 1}
    assert findings[0].startswith("A reverse scan")


def test_random_commands_peak_at_both_edges(guest):
    seeks, closest, findings = after(guest, "random")
    assert min(seeks[-500000], seeks["over"]) > 0.4 * COUNT and 1 not in closest
    assert findings[0].startswith("Random")


def test_two_streams_show_only_in_the_closest_distance(guest):
    seeks, closest, findings = after(guest, "two-stream")
    assert seeks == {-500000: COUNT // 2 - 1, "over": COUNT // 2}
    assert closest == {1: COUNT - 2, "over": 1}
    assert findings[0].startswith("Two interleaved sequential streams")


def test_counts_are_exact_and_a_trace_agrees_under_multiqueue(guest, module_lab):
    trace = module_lab.dir / "queues.trace"
    control(guest.vm, "trace-start", file=str(trace), reset=True)
    guest.sh(
        "for job in 0 1 2 3; do taskset $((job % 2 + 1)) "
        "workload random /dev/vda 0 268435456 4096 $job 1000 $((job / 2 * 100)) & done; wait"
    )
    control(guest.vm, "stop")
    live = query(guest.vm)
    control(guest.vm, "start")
    assert guest.sh("ls /sys/block/vda/mq").split() == ["0", "1"]
    for direction in ("read", "write"):
        assert histogram(live, "io-length", direction)["count"] == 2000
        assert histogram(live, "latency", direction)["count"] == 2000
    (rebuilt,) = json.loads(stats("--json", trace))
    for key in ("histograms", "counters", "heat-maps", "history", "miss-ratio-curve"):
        assert rebuilt[key] == live[key]


@pytest.mark.parametrize("node, target", [("scsi", 0), ("lun", 1)])
def test_scsi_disks_are_counted_whether_emulated_or_passed_through(guest, node, target):
    disk = "/dev/" + guest.sh(f"ls /sys/class/scsi_device/*:{target}:0/device/block")
    control(guest.vm, "reset", node)
    guest.pattern(disk, "sequential", 50, block=8192, read_percent=0)
    guest.pattern(disk, "reverse", 30)
    entry = query(guest.vm, node)
    assert filled(entry, "io-length", "write") == {8192: 50}
    assert filled(entry, "seek-distance", "write") == {1: 49}
    assert filled(entry, "seek-distance", "read") == {-8: 29}


def test_a_filter_goes_in_and_out_under_load(guest):
    load = guest.start_workload("/dev/vdb")
    for _ in range(3):
        assert "put in below bare-device" in stats("-s", "-i", "bare-device", guest.vm.spare_qmp)
        load.advance()
        assert query(guest.vm, "stats-bare-device")["counters"]["writes"] > 0
        stats("--remove", "-i", "bare-device", guest.vm.spare_qmp)
        load.advance(16)
    assert load.finish() > 0
    assert len(guest.vm.qmp("query-scsi-stats")) == 3


def test_a_guest_migrates_while_it_is_traced(lab):
    guest = lab.guest(*filtered(lab.lun("file").stock_options()), *virtio_blk("top"))
    control(guest.vm, "trace-start", file=str(lab.dir / "trace"))
    load = guest.start_workload("/dev/vda")
    load.advance()
    guest.migrate()
    load.finish()
    assert query(guest.vm)["counters"]["writes"] > 0
    (source,) = json.loads(stats("--json", lab.dir / "trace"))
    assert source["counters"]["writes"] >= 64 and "error" not in source["trace"]
