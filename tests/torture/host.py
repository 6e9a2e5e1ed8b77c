"""One QEMU that has a file open over two paths, and exports it over NBD.

Each path is a failing network, and then a portal of the array that all hosts share.
"""

import contextlib
from typing import Optional

from harness.array import Array
from harness.lab import Lab
from harness.proxy import Proxy
from harness.qemu import Qemu
from harness.volume import Volume

from .load import Load
from .model import Model


class Host(contextlib.ExitStack):
    """Starting it opens the file, so it waits for the takeover if the last writer is dead."""

    def __init__(
        self, lab: Lab, volume: Volume, array: Array, path: str, incoming: bool = False
    ) -> None:
        super().__init__()
        self.paths = [
            self.enter_context(contextlib.closing(Proxy(portal))) for portal in array.addresses
        ]
        lab.callback(self.close)
        first, *others = [proxy.portal for proxy in self.paths]
        arguments = volume.through(first).blockdev(path, portals=others)
        self.vm: Qemu = lab.qemu(*arguments, *(["-incoming", "defer"] if incoming else []))
        self.callback(self.vm.kill)
        self._load: Optional[Load] = None

    def attach(self, model: Model, seed: int) -> Load:
        self._load = Load(self.vm.export("disk"), model, seed)
        self.callback(self._load.close)
        return self._load

    @property
    def load(self) -> Load:
        assert self._load is not None
        return self._load
