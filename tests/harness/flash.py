"""Hosts with a flash folder and a peer daemon, all on this machine.

    a, b = flash_hosts(lab, 2, volume)              # each is the other's candidate
    b.serve()
    vm = lab.qemu(*volume.blockdev("/disk"), *a.cache("disk", policy="write-back", peers=1))
    wait_for_policy(vm, "write-back")
    cache_status(vm)["dirty-bytes"]
"""

from pathlib import Path
from typing import Any, Optional, Sequence

from .lab import Lab
from .paths import MiB
from .process import Process, free_port, run, run_json, wait_for
from .qemu import Monitored, blockdev
from .qmp import Json, dashed


class FlashHost:
    def __init__(self, lab: Lab, name: str, folder: Path) -> None:
        self.lab, self.name, self.dir = lab, name, folder
        self.address = f"127.0.0.1:{free_port()}"
        self.daemon: Optional[Process] = None

    def configure(self, key: Path, peers: Sequence["FlashHost"], *lines: str) -> None:
        """`lines` go on from the [host] section."""
        text = ["[host]", f"name = {self.name}", f"tls-key = {key}"]
        text += [f"address = {self.address}", f"listen = {self.address}", *lines]
        for peer in peers:
            text += ["[peer]", f"address = {peer.address}"]
        (self.dir / "flash.conf").write_text("\n".join(text) + "\n")

    def serve(self, *flags: object) -> Process:
        self.daemon = self.lab.spawn("vmfsctl", "flash", "serve", self.dir, *flags)
        self.daemon.wait_for_output("serving")
        return self.daemon

    def options(self, file: "str | Json", **more: Any) -> Json:
        node = {"driver": "flash-cache", "node-name": "cache", "file": file, "dir": str(self.dir)}
        return node | {"size": 32 * MiB, "discard": "unmap"} | dashed(more)

    def cache(self, file: "str | Json", **more: Any) -> list[str]:
        """The node is called "cache"."""
        return blockdev(self.options(file, **more))

    def logs(self) -> list[Path]:
        return sorted(self.dir.glob("*.log"))


def flash_hosts(lab: Lab, count: int, lun: object = None, in_memory: int = 0) -> list[FlashHost]:
    """They are called a, b and so on. The last `in_memory` have their folders on tmpfs."""
    key = lab.new_folder("key") / "flash.key"
    run("vmfsctl", "flash", "key", key)
    hosts = []
    for index, name in enumerate("abcdefgh"[:count]):
        # One level down, where the lab does not take a cache's log for a program's.
        parent = lab.memory_dir if index >= count - in_memory else lab.new_folder("host")
        folder = parent / f"flash-{key.parent.name}-{name}"
        folder.mkdir()
        hosts.append(FlashHost(lab, name, folder))
    lines = [f"allow = {lab.dir}", f"allow = {lab.memory_dir}"]
    lines += ["[lun]", f"url = {lun}"] if lun else []
    for host in hosts:
        host.configure(key, [other for other in hosts if other is not host], *lines)
    return hosts


def cache_status(vm: Monitored, node: str = "cache") -> Json:
    """The node's entry in query-flash-cache."""
    (entry,) = [each for each in vm.qmp("query-flash-cache") if each["node-name"] == node]
    return dict(entry)


def wait_for_policy(vm: Monitored, policy: str, node: str = "cache") -> Json:
    def reached() -> Optional[Json]:
        status = cache_status(vm, node)
        is_there = (status["effective-policy"], status["state"]) == (policy, "running")
        return status if is_there else None

    return wait_for(reached, f"the cache to run in {policy}")


def vault(disk: object) -> Json:
    """Of a disk's URL, or of a vault file."""
    return dict(run_json("vmfsctl", "flash", "status", "--json", disk))
