"""Where the mount tests run: on this machine if it has /dev/fuse, and otherwise in a guest.

Both run shell scripts in a folder of their own, with the same vmfsctl and the same GNU programs.
"""

import shutil

from harness import guest_image
from harness.guest import Guest
from harness.paths import BIN, fetched
from harness.process import HarnessError, run, wait_for

PROGRAMS = "cat chmod chown cp dd df fallocate ls mv rm rmdir rsync sed stat touch truncate".split()


class Machine:
    def refusal(self, script):
        """What a script prints, which must fail."""
        with_status = self.sh(f"({script}) 2>&1 && echo :0 || echo :$?")
        if with_status.endswith(":0"):
            raise HarnessError(f"{script!r} should have failed\n{with_status}")
        return with_status


class ThisMachine(Machine):
    def __init__(self, lab):
        self._lab, self._servers = lab, {}
        self._folder = lab.new_folder("machine")

    def sh(self, script):
        return run("sh", "-ec", "export LC_ALL=C\n" + script, cwd=self._folder).stdout.strip()

    def mount(self, lun, name):
        (folder := self._folder / name).mkdir()
        server = self._servers[name] = self._lab.spawn("vmfsctl", "mount", lun, folder)
        self._lab.callback(run, "fusermount3", "-u", "-z", folder, check=False)
        wait_for(lambda: server.require_running() or folder.is_mount(), "the mount")

    def messages(self, name):
        return self._servers[name].output()

    def end_mount(self, name, by_signal):
        """Returns the exit status of vmfsctl."""
        if not by_signal:
            self.sh(f"fusermount3 -u {name}")
        status = self._servers[name].terminate() if by_signal else self._servers[name].wait()
        assert not (self._folder / name).is_mount()
        return status


class GuestMachine(Machine):
    """Its network leads to one portal of the lab, and nowhere else."""

    def __init__(self, lab, portal):
        initramfs = lab.memory_dir / "initramfs"
        programs = [str(BIN / "vmfsctl"), *map(shutil.which, PROGRAMS)]
        guest_image.write_initramfs(initramfs, programs)
        relay = f"{fetched('busybox/bin/busybox')} nc {portal.replace(':', ' ')}"
        network = f"user,id=net,restrict=on,ipv6=off,guestfwd=tcp:10.0.2.100:3260-cmd:{relay}"
        words = ["-netdev", network, "-device", "virtio-net-pci,netdev=net,romfile="]
        self._guest = Guest(lab.spawn, lab.new_folder, words, 384, cpus=1, initramfs=initramfs)
        self.sh("modprobe fuse; ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up")

    def sh(self, script):
        # Busybox prefers its own programs to those on the path.
        real = "".join(f'{name}() {{ /usr/bin/{name} "$@"; }}\n' for name in PROGRAMS)
        return self._guest.sh(f"{real}cd /tmp\n{script}")

    def mount(self, lun, name):
        self.sh(
            f"mkdir {name}\n"
            f"(set +e; /usr/bin/vmfsctl mount {lun.through('10.0.2.100')} {name} &\n"
            f" echo $! >{name}.pid; wait $!; echo $? >{name}.status\n"
            # The end of an orphan would interrupt the guest's shell as it reads a command.
            f" sleep 100000) >{name}.log 2>&1 &\n"
            f"until grep -q /tmp/{name} /proc/mounts; do\n"
            f" [ ! -e {name}.status ] || {{ cat {name}.log; exit 1; }}; usleep 50000\n"
            "done"
        )

    def messages(self, name):
        return self.sh(f"cat {name}.log")

    def end_mount(self, name, by_signal):
        self.sh(f"kill $(cat {name}.pid)" if by_signal else f"umount {name}")
        status = self.sh(f"until [ -s {name}.status ]; do usleep 50000; done; cat {name}.status")
        assert f"/tmp/{name}" not in self.sh("cat /proc/mounts")
        return int(status)
