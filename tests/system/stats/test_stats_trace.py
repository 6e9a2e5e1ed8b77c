"""Traces that a real QEMU writes, and what vmfsctl and fio make of them."""

import csv
import json
import random
import resource
from collections import OrderedDict

import pytest
from stats_helpers import control, filtered, histogram, query, stats, stats_error

from harness.paths import KiB, MiB
from harness.process import run, wait_for


@pytest.fixture
def export(lab):
    """A storage daemon, and the URL at which it serves "top"."""
    path = lab.dir / "nbd"
    server = ["--nbd-server", f"addr.type=unix,addr.path={path}"]
    daemon = lab.storage_daemon(
        *filtered(), *server, "--export", "nbd,id=e,node-name=top,writable=on"
    )
    return daemon, f"nbd+unix:///top?socket={path}"


def commands_in(trace):
    return list(csv.DictReader(stats("--export", "csv", trace).splitlines()))


def read_many(url, count):
    run("qemu-img", "bench", "-f", "raw", "-c", count, url)


def test_fio_replays_the_same_commands(lab, export):
    daemon, url = export
    first, second = lab.dir / "first", lab.dir / "second"
    choice = random.Random(1)
    lines = [
        f"{choice.choice(['read', 'write'])} {4 * choice.randrange(999)}k {choice.randint(1, 99)}k"
        for _ in range(200)
    ]
    lines[50:50] = ["flush", "discard 1M 64k"]
    control(daemon, "trace-start", file=str(first))
    run("qemu-io", "-f", "raw", "-t", "writeback", "-d", "unmap", url, input="\n".join(lines))
    control(daemon, "trace-stop")

    (lab.dir / "log").write_text(stats("--export", "fio", first))
    control(daemon, "trace-start", file=str(second))
    replay = ["--ioengine=nbd", f"--uri={url}", "--read_iolog=log", "--replay_no_stall=1"]
    run("fio", "--name=replay", *replay, cwd=lab.dir)
    control(daemon, "trace-stop")

    original, replayed = (
        [(row["kind"], row["offset"], row["length"]) for row in commands_in(trace)][:202]
        for trace in (first, second)
    )
    assert len(original) == 202 and replayed == original


def test_the_curve_is_close_to_an_exact_lru_cache_on_the_same_trace(lab, export):
    daemon, url = export
    control(daemon, "trace-start", file=str(lab.dir / "trace"), reset=True)
    shape = "--rw=randrw --bs=16k --size=2g --random_distribution=zipf:0.8 --number_ios=30000"
    run("fio", "--name=zipf", "--ioengine=nbd", f"--uri={url}", "--iodepth=8", *shape.split())
    control(daemon, "stop")
    rows = [row for row in commands_in(lab.dir / "trace") if row["kind"] in ("read", "write")]
    blocks = [int(row["offset"]) // 4096 + index for row in rows for index in range(4)]
    assert len(blocks) == 120000

    def exact_miss_ratio(size):
        cache, misses = OrderedDict(), 0
        for block in blocks:
            misses += cache.pop(block, True)
            cache[block] = False
            if len(cache) * 4096 > size:
                cache.popitem(last=False)
        return misses / len(blocks)

    curve = query(daemon)["miss-ratio-curve"]
    errors = [
        abs(one["miss-ratio"] - exact_miss_ratio(one["size"])) for one in curve["points"][::12]
    ]
    assert curve["sampling-rate"] < 0.5 and len(errors) > 8
    assert sum(errors) / len(errors) < 0.02


def test_a_trace_holds_none_of_the_data(lab):
    vm = lab.qemu(*filtered())
    control(vm, "trace-start", file=str(lab.dir / "trace"))
    vm.io("top", "write -P 0x5a 0 1M")
    vm.quit()
    data = (lab.dir / "trace").read_bytes()
    assert len(data) < KiB and b"Z" * 8 not in data
    assert commands_in(lab.dir / "trace")[0]["length"] == str(MiB)


def test_a_file_that_cannot_grow_drops_records_and_fails_no_request(lab, export):
    daemon, url = export
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (50000, 50000))
    control(daemon, "trace-start", file=str(lab.dir / "trace"), buffer_size=16 * KiB)
    read_many(url, 5000)
    control(daemon, "trace-stop")
    entry = query(daemon)
    trace, counters = entry["trace"], entry["counters"]
    assert (histogram(entry, "latency")["count"], counters["errors"]) == (5000, 0)
    assert trace["dropped"] > 4000
    assert trace["recorded"] + trace["dropped"] == 5000 + counters["flushes"]
    (saved,) = json.loads(stats("--json", lab.dir / "trace"))
    assert saved["trace"]["recorded"] == trace["recorded"]


def test_the_trace_of_a_killed_qemu_reads_and_a_damaged_one_says_where(lab, export):
    daemon, url = export
    trace = lab.dir / "trace"
    control(daemon, "trace-start", file=str(trace))
    read_many(url, 100)
    wait_for(lambda: query(daemon)["trace"]["recorded"] >= 100, "the records to be written")
    daemon.kill()
    done = run("vmfsctl", "stats", "--export", "csv", trace)
    assert done.stdout.count(",read,") == 100 and "cut off" in done.stderr

    data = bytearray(trace.read_bytes())
    data[1000] ^= 1
    trace.write_bytes(data)
    assert f"{trace}: the trace's record at byte 968 is damaged" in stats_error(trace)
    trace.write_bytes(data[:968])
    assert "cut off" in stats(trace)
