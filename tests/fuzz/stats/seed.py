"""Writes the first inputs of the stats-* fuzzers into the folder given, with the real programs."""

import json
import sys
from pathlib import Path

from harness.lab import Lab
from harness.process import run
from harness.qemu import blockdev


def save(target: str, name: str, content: bytes) -> None:
    folder = Path(sys.argv[1]) / f"stats-{target}"
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(content)


with Lab() as lab:
    vm = lab.qemu(*blockdev(driver="scsi-stats", node_name="top", file={"driver": "null-co"}))
    trace = lab.dir / "trace"
    vm.qmp("scsi-stats-control", action="trace-start", node_name="top", file=str(trace))
    for command in ["read 0 4k", "write 1M 64k", "write -z 0 1M", "flush", "read 4k 4k"] * 4:
        vm.io("top", command)
    vm.qmp("scsi-stats-control", action="stop")

    save("trace", "whole", trace.read_bytes())
    save("qmp", "entry", json.dumps(vm.qmp("query-scsi-stats")[0]).encode())
    for group in ("all", "latency", "seekDistance"):
        text = run("vmfsctl", "stats", "-c", "-p", group, trace).stdout
        save("csv", group, text.encode())
    save("csv", "wide", text.replace(",", ";").encode("utf-16"))
