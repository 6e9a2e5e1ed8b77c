"""A formatted volume, and the ways to reach its files.

    volume = Volume.format(lab.lun("istgt"))
    url = volume.create("/vm1/disk.img", 64 * MiB)          # vmfs:LUN#/vm1/disk.img
    vm = lab.qemu(*volume.blockdev("/vm1/disk.img"))        # the node is called "disk"
    status(vm)["lease"]["state"]
    volume.report("info")["free-bytes"]
    volume.check()
"""

from dataclasses import dataclass, replace
from typing import Any

from .process import run, run_json, wait_for
from .qemu import Monitored, blockdev
from .qmp import Json, dashed
from .targets import Lun

DEFAULT_HEARTBEAT_MS = 3000
FAST_HEARTBEAT_MS = 200


@dataclass(frozen=True)
class Volume:
    lun: Lun
    heartbeat_ms: int

    @staticmethod
    def format(lun: Lun, *flags: object, heartbeat_ms: int = DEFAULT_HEARTBEAT_MS) -> "Volume":
        timing = ["--heartbeat-ms", heartbeat_ms] if heartbeat_ms != DEFAULT_HEARTBEAT_MS else []
        run("vmfsctl", "format", lun, *timing, *flags)
        return Volume(lun, heartbeat_ms)

    @property
    def fence_seconds(self) -> float:
        return self.heartbeat_ms / 1000 * 5

    @property
    def takeover_seconds(self) -> float:
        return self.heartbeat_ms / 1000 * 20 / 3

    def through(self, portal: str) -> "Volume":
        return replace(self, lun=self.lun.through(portal))

    def url(self, path: str) -> str:
        return f"vmfs:{self.lun}#{path}"

    def create(self, path: str, size: int, provision: str = "thin") -> str:
        """Makes the file and its folders, and returns its URL."""
        preallocation = {"thin": "off", "thick": "falloc", "zeroed": "full"}[provision]
        options = ["-f", "raw", "-o", f"preallocation={preallocation}"]
        run("qemu-img", "create", *options, self.url(path), size)
        return self.url(path)

    def options(self, path: str, node_name: str = "disk", **more: Any) -> Json:
        """For blockdev-add."""
        place = {"driver": "vmfs-cluster", "lun": str(self.lun), "path": path}
        return place | dashed({"node_name": node_name, "discard": "unmap", **more})

    def blockdev(self, path: str, node_name: str = "disk", **more: Any) -> list[str]:
        return blockdev(self.options(path, node_name, **more))

    def io(self, path: str, *commands: str) -> str:
        """Runs qemu-io commands as a member of its own. All must succeed."""
        words = [word for command in commands for word in ("-c", command)]
        return run("qemu-io", "-f", "raw", "-d", "unmap", *words, self.url(path)).stdout

    def report(self, command: str) -> Any:
        """vmfsctl's JSON for info, members or locks."""
        return run_json("vmfsctl", command, "--json", self.lun)

    def free_bytes(self) -> int:
        return int(self.report("info")["free-bytes"])

    def check(self) -> None:
        run("vmfsctl", "check", self.lun)


def status(vm: Monitored, node: str = "disk") -> Json:
    """The node's entry in query-vmfs-cluster."""
    (entry,) = [each for each in vm.qmp("query-vmfs-cluster") if each["node-name"] == node]
    return dict(entry)


def wait_for_lease(vm: Monitored, state: str) -> None:
    wait_for(lambda: str(status(vm)["lease"]["state"]) == state, f"the lease to be {state}")
