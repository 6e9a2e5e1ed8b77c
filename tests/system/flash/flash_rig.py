"""A disk on a volume, VMs that cache it, and a copy of what it must hold."""

import json
import random
from pathlib import Path

from harness.flash import cache_status, flash_hosts, vault
from harness.paths import KiB, MiB
from harness.process import run, run_json, wait_for
from harness.qemu import blockdev
from harness.volume import FAST_HEARTBEAT_MS, Volume

SIZE = 8 * MiB


class Rig:
    """The stack is file, disk (the format), slow (a throttle) and cache."""

    def __init__(self, lab, hosts=1, kind="file", form="raw", options=()):
        self.lab, self.form = lab, form
        self.volume = Volume.format(lab.lun(kind), heartbeat_ms=FAST_HEARTBEAT_MS)
        self.url = self.volume.url("/vm/disk")
        run("qemu-img", "create", "-f", form, *options, self.url, SIZE)
        self.hosts = flash_hosts(lab, hosts, self.volume.lun)
        self.expected = bytearray(SIZE)
        self.random = random.Random(1)

    def arguments(self, host, slow=False, volume=None, file=None, **options):
        """A slow disk takes ten writes a second, so that the cache stays dirty."""
        limits = {"iops-write": 10 if slow else 0}
        group = {"qom-type": "throttle-group", "id": "brake", "limits": limits}
        below = {"discard": "unmap"}
        settings = {"policy": "write-back", "max_destage_ms": 10**6, "max_dirty_writes": 10**4}
        settings |= {"destage_batch": 1} if slow else {}
        return [
            *("--object", json.dumps(group)),
            *(volume or self.volume).blockdev("/vm/disk", "file", **(file or {})),
            *blockdev(below, driver=self.form, node_name="disk", file="file"),
            *blockdev(
                below, driver="throttle", node_name="slow", file="disk", throttle_group="brake"
            ),
            *host.cache("slow", **settings | options),
        ]

    def start(self, host=None, *more, **options):
        vm = self.lab.qemu(*self.arguments(host or self.hosts[0], **options), *more)
        vm.nbd = vm.export("cache")
        return vm

    @staticmethod
    def release(vm):
        vm.qmp("qom-set", path="/objects/brake", property="limits", value={"iops-write": 0})

    @staticmethod
    def brake(vm):
        vm.qmp("qom-set", path="/objects/brake", property="limits", value={"iops-write": 10})

    @staticmethod
    def log_status(log):
        logs = run_json("vmfsctl", "flash", "status", "--json", log.parent)["logs"]
        return next(entry for entry in logs if entry["name"] == log.name)

    def changes(self, count, aligned=False):
        """qemu-io commands, which are taken as done."""
        commands = []
        for _ in range(count):
            unit = 4 * KiB if aligned else self.random.choice([1, 512, 4 * KiB, 4 * KiB])
            length = unit * self.random.randint(1, 32 * KiB // unit)
            offset = unit * self.random.randrange((SIZE - length) // unit)
            value = self.random.randrange(1, 256) if aligned or self.random.random() < 0.8 else 0
            how = f"-P {value}" if value else self.random.choice(["-z", "-z -u"])
            commands.append(f"write {how} {offset} {length}")
            self.expected[offset : offset + length] = bytes([value]) * length
        return commands

    @staticmethod
    def io(vm, *commands, **options):
        words = [word for command in commands for word in ("-c", command)]
        return run("qemu-io", "-f", "raw", "-t", "none", "-d", "unmap", *words, vm.nbd, **options)

    def write(self, vm, count=300, aligned=False):
        self.io(vm, *self.changes(count, aligned), "flush")

    def fill(self, vm):
        """NBD does not read holes."""
        self.expected[:] = b"\x01" * SIZE
        self.io(vm, f"write -P 1 0 {SIZE}")

    def dirty_vm(self, host=None, **options):
        """Its flushed writes are nearly all still missing from the disk."""
        vm = self.start(host, slow=True, **options)
        assert cache_status(vm)["effective-policy"] == "write-back", cache_status(vm)
        self.write(vm)
        assert cache_status(vm)["dirty-writes"] > 100
        return vm

    def contents(self, image, form="raw", *flags):
        copy = self.lab.new_folder("copy") / "image"
        run("qemu-img", "convert", *flags, "-f", form, "-O", "raw", image, copy)
        return copy.read_bytes()

    def check(self, vm):
        is_same = self.contents(vm.nbd) == self.expected
        assert is_same

    def check_disk(self):
        """Without the cache."""
        assert not self.vault()["stale"]
        is_same = self.contents(self.url, self.form) == self.expected
        assert is_same

    def vault(self):
        return vault(self.url)

    def wait_for_replay(self):
        wait_for(lambda: not self.vault()["stale"], "a replay", interval=0.1)


class BadFlash:
    """Logs go bad on request, for the programs that have `environment`."""

    def __init__(self, lab):
        folder = lab.new_folder("fault")
        library, source = folder / "bad.so", Path(__file__).with_name("bad_flash.c")
        run("cc", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", library, source)
        self._fault = folder / "fault"
        self.environment = {"LD_PRELOAD": str(library), "FLASH_FAULT": str(self._fault)}

    def start(self, rig, monkeypatch, *arguments, **options):
        """A VM of the rig that has this flash."""
        with monkeypatch.context() as patch:
            for name, value in self.environment.items():
                patch.setenv(name, value)
            return rig.start(*arguments, **options)

    def become(self, state):
        """One of "failing", "hung", "slow" and "well"."""
        self._fault.write_text(state)


def wreck(log):
    """As if the flash had been pulled out: whoever has the file open finds nothing in it."""
    with log.open("r+b") as file:
        file.truncate(0)
    log.unlink()
