"""A write that waits in a real target's backing store, where no login can end it."""

import time
from pathlib import Path

from harness.paths import MiB
from harness.process import run
from harness.volume import Volume

HELD_SECONDS = 12


def test_a_write_that_tgt_is_slow_to_store_does_not_land_over_a_later_one(lab, monkeypatch):
    library, source = lab.dir / "slow.so", Path(__file__).with_name("slow_store.c")
    run("cc", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", library, source)
    with monkeypatch.context() as environment:
        environment.setenv("LD_PRELOAD", str(library))
        target = lab.target("tgt", portals=2)
    volume = Volume.format(target.luns[0], heartbeat_ms=1000)
    volume.create("/disk", 8 * MiB)
    vm = lab.qemu(*volume.blockdev("/disk", portals=target.portals[1:]))
    vm.io("disk", "write -f -P 1 0 1M")
    start = time.monotonic()
    vm.io("disk", f"write -P {ord('H')} 0 4k")
    vm.io("disk", "write -f -P 2 0 4k")
    time.sleep(max(0, start + HELD_SECONDS + 1 - time.monotonic()))
    vm.io("disk", "read -P 2 0 4k")
