"""A trace that an earlier release stored reads whole. make_trace_fixture.py made it."""

import csv
import json
from pathlib import Path

from stats_helpers import filled, stats

TRACE = Path(__file__).parent / "fixtures/trace-1"


def test_a_version_1_trace_gives_its_commands():
    _, *rows = csv.reader(stats("--export", "csv", TRACE).splitlines())
    assert [",".join(row) for row in rows[:6]] == [
        "25655704,write,0,4096,0,500681361,0",
        "527233323,read,5368709120,65536,0,500668526,0",
        "1028653043,flush,0,0,0,500710205,0",
        "1530135141,discard,1048576,2097152,0,2574,0",
        "1530449016,zero-write,8388608,1048576,0,504106130,0",
        "2035199157,write,1073741824,512,0,28334,28",
    ]
    assert [int(row[4]) for row in rows[7:]] == list(range(39))


def test_a_version_1_trace_gives_its_settings_gaps_and_histograms():
    (entry,) = json.loads(stats("--json", TRACE))
    assert (entry["node-name"], entry["pid"], entry["handle"]) == ("top", 10978, 8192)
    assert (entry["window"], entry["history"]["interval-ns"]) == (8, 250_000_000)
    assert entry["miss-ratio-curve"]["block-size"] == 8192
    assert (entry["trace"]["recorded"], entry["trace"]["dropped"]) == (46, 25)
    assert "error" not in entry["trace"]
    assert filled(entry, "io-length") == {512: 1, 4096: 40, 65536: 1}
