"""A host with Debian's libvirtd and our packages, in namespaces of its own but for the network."""

import os
import socket
from pathlib import Path
from typing import Sequence

from harness.lab import Lab
from harness.paths import DEPS
from harness.process import run, run_failing

NAMESPACES = ("--mount", "--pid", "--uts", "--ipc")


class LibvirtHost:
    def __init__(self, lab: Lab, name: str, packages: Sequence[Path]) -> None:
        self.folder = folder = lab.new_folder(name)
        for package in packages:
            run("dpkg", "-x", package, folder / "ours")
        # A mount option cannot hold every path that a checkout may have.
        (folder / "libvirt").symlink_to(DEPS / "libvirt")
        self.process = lab.spawn(
            *("unshare", *NAMESPACES, "--kill-child", "--mount-proc"),
            Path(__file__).with_suffix(".sh"),
            *(folder, name, f"{folder}/ours/usr:{folder}/libvirt/usr"),
            log=folder / "libvirtd.log",
        )
        control = folder / "run/libvirt/libvirt-sock"
        self.process.connect(control).close()
        self.uri = f"qemu+unix:///system?socket={control}"
        self.console = folder / "run/guest/console"
        # Where the lab looks for logs.
        (folder / "qemu.log").touch()
        os.link(folder / "qemu.log", folder / "var/log/libvirt/qemu/vm1.log")

    def _shell(self, command: str) -> list[object]:
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children")
        enter = ["nsenter", *NAMESPACES, "--target", children.read_text().strip()]
        path = "PATH=/usr/sbin:/usr/bin"
        return [*enter, "env", "-i", f"--chdir={self.folder}", path, "sh", "-ec", command]

    def sh(self, command: str) -> str:
        """Runs a command as the host's root, in `folder`."""
        return run(*self._shell(command)).stdout

    def refuses(self, command: str) -> str:
        return run_failing(*self._shell(command))

    def guest_serial(self) -> socket.socket:
        return self.process.connect(self.folder / "run/guest/serial")
