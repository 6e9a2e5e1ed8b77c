"""The emulator and qemu-storage-daemon, each with a QMP connection.

    vm = lab.qemu(*blockdev(driver="null-co", node_name="disk"), *virtio_blk("disk"))
    vm.qmp("query-block")
    vm.io("disk", "write -P 7 0 4k")

    other = vm.successor()          # the same command line, waiting for a migration
    downtime_ms = migrate(vm, other)["downtime"]

`spare_qmp` is a second monitor socket, for a program under test. The emulator of lab.qemu() has no
guest and runs no code; lab.guest() boots one.
"""

import contextlib
import json
from pathlib import Path
from typing import Any, Callable, Optional, Sequence

from .process import HarnessError, Process, wait_for
from .qmp import Json, Qmp, dashed

# Makes a fresh folder, and starts a process that the lab will end.
NewFolder = Callable[[str], Path]
Spawn = Callable[..., Process]


def blockdev(options: Optional[Json] = None, /, **keywords: Any) -> list[str]:
    return ["--blockdev", json.dumps({**(options or {}), **dashed(keywords)})]


def _device(driver: str, properties: Json) -> list[str]:
    # QEMU spells these with underscores, and the other properties with dashes.
    kept = {k: v for k, v in properties.items() if k.endswith(("_block_size", "_granularity"))}
    rest = {k: v for k, v in properties.items() if k not in kept}
    return ["-device", json.dumps({"driver": driver, **kept, **dashed(rest)})]


def virtio_blk(node: str, **properties: Any) -> list[str]:
    """/dev/vda, /dev/vdb and so on in a guest. The device's ID is NODE-device."""
    return _device("virtio-blk-pci", {"drive": node, "id": f"{node}-device", **properties})


def virtio_scsi(node: str, controller: Optional[Json] = None, **properties: Any) -> list[str]:
    """/dev/sda and so on, each on a controller of its own. The device's ID is NODE-device."""
    disk = {"drive": node, "id": f"{node}-device", "bus": f"{node}-hba.0", **properties}
    adapter = {"driver": "virtio-scsi-pci", "id": f"{node}-hba", **(controller or {})}
    return ["-device", json.dumps(adapter)] + _device("scsi-hd", disk)


class Monitored:
    """A process with a monitor."""

    def __init__(self, spawn: Spawn, folder: Path, words: Sequence[object]) -> None:
        self.folder = folder
        self.spare_qmp = folder / "spare-qmp"
        self.process = spawn(*words, log=folder / "output.log")
        try:
            self.qmp = Qmp(self.process.connect(folder / "qmp"))
        except ConnectionError:
            self.process.wait()
            self.process.require_running()

    @staticmethod
    def monitor_arguments(folder: Path, flag: str) -> list[str]:
        words = []
        for name in ("qmp", "spare-qmp"):
            words += ["--chardev", f"socket,id={name},path={folder / name},server=on,wait=off"]
            words += [flag, f"chardev={name},mode=control"]
        return words

    def export(self, node: str) -> str:
        """Serves one node over NBD, and returns the URL."""
        socket = self.folder / "nbd"
        self.qmp("nbd-server-start", addr={"type": "unix", "data": {"path": str(socket)}})
        export = {"type": "nbd", "id": "export", "node-name": node, "name": "", "writable": True}
        self.qmp("block-export-add", export, allow_inactive=True)
        return f"nbd+unix:///?socket={socket}"

    def quit(self) -> None:
        """Ends it in the orderly way, and requires that to succeed."""
        with contextlib.suppress(ConnectionError):
            self.qmp("quit")
        if (status := self.process.wait()) != 0:
            raise HarnessError(f"QEMU exited with {status}\n{self.process.output()}")
        self.qmp.close()

    def kill(self) -> None:
        self.process.kill()
        self.qmp.close()


class StorageDaemon(Monitored):
    def __init__(self, spawn: Spawn, new_folder: NewFolder, arguments: Sequence[object]) -> None:
        folder = new_folder("daemon")
        monitors = self.monitor_arguments(folder, "--monitor")
        super().__init__(spawn, folder, ["qemu-storage-daemon", *arguments, *monitors])


class Qemu(Monitored):
    def __init__(self, spawn: Spawn, new_folder: NewFolder, arguments: Sequence[object]) -> None:
        self._spawn, self._new_folder = spawn, new_folder
        self.arguments = list(arguments)
        folder = new_folder("qemu")
        self.console = folder / "console.log"
        self.serial = folder / "serial"
        words: list[object] = ["qemu-system-x86_64", "-nodefaults", "-display", "none"]
        words += ["-serial", f"file:{self.console}"]
        words += ["-serial", f"unix:{self.serial},server=on,wait=off"]
        super().__init__(
            spawn, folder, words + self.monitor_arguments(folder, "-mon") + [*arguments]
        )

    def state(self) -> str:
        """Such as "running", "paused", "io-error" or "postmigrate"."""
        return str(self.qmp("query-status")["status"])

    def wait_for_state(self, state: str) -> None:
        wait_for(lambda: self.state() == state, f"QEMU's state to be {state}")

    def io(self, node: str, command: str, check: bool = True) -> str:
        """Runs one qemu-io command on a node, and returns what it printed."""
        start = len(self.process.output())
        reply = self.qmp.hmp(f"qemu-io {node} {json.dumps(command)}")
        text = reply + self.process.output()[start:]
        if check and (reply or "failed" in text):
            raise HarnessError(f"qemu-io {node} {command!r}: {text}")
        return text

    def successor(self, replace: Optional[dict[str, str]] = None) -> "Qemu":
        """Starts a migration's destination. `replace` maps old text to new in its arguments."""
        arguments = [str(word) for word in self.arguments]
        for old, new in (replace or {}).items():
            arguments = [word.replace(old, new) for word in arguments]
        if "-incoming" not in arguments:
            arguments += ["-incoming", "defer"]
        return Qemu(self._spawn, self._new_folder, arguments)


def start_migration(
    source: Qemu, destination: Qemu, capabilities: Sequence[str] = (), **parameters: Any
) -> None:
    """Returns at once. `parameters` are those of migrate-set-parameters."""
    # What an earlier migration turned on is still on.
    names = {"postcopy-ram", "pause-before-switchover", "return-path", *capabilities}
    wanted = [{"capability": name, "state": name in capabilities} for name in sorted(names)]
    for side in (source, destination):
        side.qmp("migrate-set-capabilities", capabilities=wanted)
    source.qmp("migrate-set-parameters", {"max-bandwidth": 1 << 34, **dashed(parameters)})
    uri = f"unix:{destination.folder / 'migration'}"
    destination.qmp("migrate-incoming", uri=uri)
    source.qmp("migrate", uri=uri)


def wait_for_migration(source: Qemu, *statuses: str) -> Json:
    """Waits for one of `statuses`, and returns query-migrate. Any other end is an error."""

    def reached() -> Optional[Json]:
        report: Json = source.qmp("query-migrate")
        if report.get("status") in statuses:
            return report
        if report.get("status") in ("completed", "failed", "cancelled"):
            raise HarnessError(f"the migration should have become {statuses}: {report}")
        return None

    return wait_for(reached, f"the migration to become {statuses}")


def finish_migration(source: Qemu, destination: Qemu) -> Json:
    """Waits until the destination has the VM, and returns the source's query-migrate."""
    report = wait_for_migration(source, "completed")
    try:
        wait_for(lambda: destination.state() != "inmigrate", "the destination to take the VM")
        wait_for_migration(destination, "completed")
    except ConnectionError:
        destination.process.wait()
        destination.process.require_running()
    return report


def migrate(source: Qemu, destination: Qemu, postcopy: bool = False, **parameters: Any) -> Json:
    """A whole live migration. The source is left in "postmigrate"."""
    if postcopy:
        # The low rate keeps the first phase from finishing the job.
        start_migration(source, destination, ["postcopy-ram"], max_bandwidth=1 << 20, **parameters)
        wait_for_migration(source, "active")
        source.qmp("migrate-start-postcopy")
    else:
        start_migration(source, destination, **parameters)
    return finish_migration(source, destination)
