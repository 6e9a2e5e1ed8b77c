"""A volume behind an array that the lab plays, and VMs whose requests leave the monitor free."""

import contextlib
import time

import nbd

from harness import scsi
from harness.paths import KiB, MiB
from harness.process import PATIENCE, wait_for
from harness.volume import Volume, status

LEASE = "VMFS_CLUSTER_LEASE"
# On istgt the volume locks with COMPARE AND WRITE, and on tgt with reservations.
BOTH_LOCKINGS = ["istgt", "tgt"]


def writes_of(value):
    """Chooses the commands that write a guest's bytes of this value."""
    return lambda command: command.opcode in scsi.WRITE and bytes([value]) * 512 in command.data


class Request:
    def __init__(self, handle, cookie, buffer=None):
        self._handle, self._cookie, self.buffer = handle, cookie, buffer
        self._is_done, self._error = False, None

    def is_done(self):
        try:
            while not self._is_done and self._handle.aio_in_flight() and self._handle.poll(0):
                pass
            self._is_done = self._is_done or self._handle.aio_command_completed(self._cookie)
        except nbd.Error as error:
            assert not self._handle.aio_is_dead(), error.string
            self._is_done, self._error = True, error.errno
        return self._is_done

    def error(self, timeout=PATIENCE):
        """Waits for its end. Returns None, or a name such as "ENOSPC"."""
        wait_for(self.is_done, "a request to end", timeout, interval=0.002)
        return self._error

    def wait(self, timeout=PATIENCE):
        assert self.error(timeout) is None


class Disk:
    """A node, over NBD. The methods named begin_ return a Request."""

    def __init__(self, url):
        self.url, self._handle = url, nbd.NBD()
        self._handle.connect_uri(url)

    def begin_write(self, value, offset=0, length=4 * KiB):
        data = nbd.Buffer.from_bytearray(bytearray([value]) * length)
        request = Request(self._handle, self._handle.aio_pwrite(data, offset), data)
        request.is_done()
        return request

    def begin_flush(self):
        return Request(self._handle, self._handle.aio_flush())

    def write(self, value, offset=0, length=4 * KiB):
        """With a flush."""
        self.begin_write(value, offset, length).wait()
        self.begin_flush().wait()

    def values(self, offset=0, length=4 * KiB):
        data = nbd.Buffer(length)
        Request(self._handle, self._handle.aio_pread(data, offset)).wait()
        return set(data.to_bytearray())

    def close(self):
        self._handle.shutdown()


class Rig:
    """`direct` is the volume on the real target, and `volume` the same behind the array."""

    def __init__(
        self, lab, kind="istgt", portals=1, heartbeat_ms=300, sizes=(256 * MiB,), **array_options
    ):
        self.lab, self.heartbeat = lab, heartbeat_ms / 1000
        self.target = lab.target(kind, sizes)
        self.direct = Volume.format(self.target.luns[0], heartbeat_ms=heartbeat_ms)
        self.array = lab.array(self.target, portals, **array_options)
        self.volume = self.direct.through(self.array.addresses[0])
        self.paths = set()

    def options(self, path="/disk", node_name="disk", **more):
        """Makes the file, if this is its first mention."""
        if path not in self.paths:
            self.paths.add(path)
            self.direct.create(path, 64 * MiB)
        others = {"portals": self.array.addresses[1:]} if self.array.addresses[1:] else {}
        return self.volume.options(path, node_name, **others | more)

    def open(self, path="/disk", *arguments, **options):
        """A QEMU that has made no request."""
        vm = self.lab.qemu(*arguments)
        vm.qmp("blockdev-add", self.options(path, **options))
        vm.disk = Disk(vm.export("disk"))
        return vm

    def start(self, path="/disk", *arguments, **options):
        """The first MiB of its disk is ones."""
        vm = self.open(path, *arguments, **options)
        vm.disk.write(1, 0, MiB)
        return vm

    def add(self, vm, name, **export_options):
        """Opens /NAME as the node NAME, in a QEMU from open() or start()."""
        vm.qmp("blockdev-add", self.options(f"/{name}", name))
        vm.qmp(
            "block-export-add", export_options, type="nbd", id=name, node_name=name, writable=True
        )
        return Disk(vm.disk.url.replace("///", f"///{name}"))

    @staticmethod
    def remove(vm, name):
        """Undoes add()."""
        vm.qmp("block-export-del", id=name, mode="hard")
        vm.qmp.event("BLOCK_EXPORT_DELETED", id=name)
        vm.qmp("blockdev-del", node_name=name)

    def carrier(self, vm):
        """The portal that its writes take."""
        with self.array.watch(writes_of(1)) as seen:
            vm.disk.write(1)
        return self.array.portals[seen.commands[-1].portal]

    def pass_heartbeats(self, count):
        time.sleep(count * self.heartbeat)


def let_land(held):
    """Ends a hold, and waits until its command has landed or never can."""
    held.end()
    wait_for(lambda: held.wait().is_over, "the held command to be over")


def path_of(vm, portal):
    (path,) = [each for each in status(vm)["paths"] if each["portal"].startswith(portal.address)]
    return path


def wait_for_path(vm, portal, state):
    wait_for(lambda: path_of(vm, portal)["state"] == state, f"{portal.address} to be {state}")


def lease_states(vm):
    """Those that it has reported since it started."""
    return {event["state"] for event in vm.qmp.seen(LEASE)}


@contextlib.contextmanager
def within(seconds):
    start = time.monotonic()
    yield
    taken = time.monotonic() - start
    assert taken < seconds, f"it took {taken:.1f} s"
