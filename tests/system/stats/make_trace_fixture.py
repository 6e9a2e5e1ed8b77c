"""Writes a small trace that has every type of record, for later releases to keep reading.

    PYTHONPATH=tests python3 THIS-FILE OUTPUT

A fixture is made once for each format version, and never again.
"""

import errno
import sys
from pathlib import Path

from stats_helpers import NULL, control, filtered

from harness.lab import Lab
from harness.paths import KiB
from harness.process import run_failing

COMMANDS = ["write 0 4k", "read 5G 64k", "flush", "discard 1M 2M", "write -z 8M 1M", "write 1G 512"]


def main(output):
    failure = {"event": "none", "iotype": "write", "sector": 1 << 21, "errno": errno.ENOSPC}
    slow = NULL | {"latency-ns": 500_000_000}
    below = {"driver": "blkdebug", "image": slow, "inject-error": [failure]}
    settings = {"window": 8, "history_interval_ms": 250, "cache_block_size": 8 * KiB}
    with Lab() as lab:
        daemon = lab.storage_daemon(*filtered(below, discard="unmap", **settings))
        url = daemon.export("top")
        control(daemon, "trace-start", file=str(output.absolute()), buffer_size=4 * KiB)
        run_failing(
            "qemu-io", "-f", "raw", "-t", "writeback", "-d", "unmap", url, input="\n".join(COMMANDS)
        )
        # More at once than the buffer has room for.
        burst = ["qemu-img", "bench", "-f", "raw", "-c", 16, "-d", 16, url]
        for reader in [lab.spawn(*burst) for _ in range(4)]:
            reader.wait()
        daemon.quit()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
