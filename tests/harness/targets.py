"""Private iSCSI targets on loopback, backed by sparse files.

    lun = lab.lun("istgt", size=GiB, sector=4096)       # or "tgt", "lio" or "file"
    run("qemu-img", "info", lun)                        # str(lun) is its URL, or the file's path
    blockdev(lun.stock_options(), node_name="disk")     # QEMU's own iscsi or file driver
    lun.backing                                         # the bytes, behind the target's back

    target = lab.target("tgt", sizes=[GiB, GiB], portals=2, chap=("user", "twelve-chars"))
    target.luns[1], target.portals[1], target.restart(), target.process.freeze()

istgt has COMPARE AND WRITE; tgt has working reservations and UNMAP. `images=[path]` serves existing
files in place of `sizes`.
"""

import abc
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Optional, Sequence

from .paths import DEPS, MiB, fetched
from .process import Process, free_port, run, wait_for
from .qemu import NewFolder, Spawn
from .qmp import Json

# Both targets allocate each command's buffer. By the chance of their earlier allocations, glibc
# either uses that memory again or faults it in anew, which is several times slower.
KEEP_FREED_MEMORY = {
    "GLIBC_TUNABLES": f"glibc.malloc.mmap_threshold={32 * MiB}"
    f":glibc.malloc.trim_threshold={256 * MiB}:glibc.malloc.top_pad={64 * MiB}"
}


@dataclass(frozen=True)
class Lun:
    backing: Path
    target: Optional["Target"] = None  # None for a plain file
    number: int = 0
    portal: str = ""

    def __str__(self) -> str:
        if self.target is None:
            return str(self.backing)
        return f"iscsi://{self.portal}/{self.target.iqn}/{self.number}"

    def through(self, portal: str) -> "Lun":
        """The same LUN at another portal, or behind a proxy."""
        return replace(self, portal=portal)

    def stock_options(self) -> Json:
        if self.target is None:
            return {"driver": "file", "filename": str(self.backing)}
        address = {"portal": self.portal, "target": self.target.iqn, "lun": self.number}
        return {"driver": "iscsi", "transport": "tcp", "cache": {"direct": True}, **address}


class Target(abc.ABC):
    first_lun = 0

    def __init__(
        self,
        spawn: Spawn,
        new_folder: NewFolder,
        images: Sequence[Path],
        sector: int,
        portals: int,
        chap: Optional[tuple[str, str]],
    ) -> None:
        self._spawn, self._new_folder = spawn, new_folder
        self._folder = new_folder(type(self).__name__.lower())
        self.sector, self.chap = sector, chap
        self.ports = [free_port() for _ in range(portals)]
        self.portals = [f"127.0.0.1:{port}" for port in self.ports]
        self.iqn = f"iqn.2026-01.test.lab:t{self.ports[0]}"
        self.luns = [
            Lun(image, self, number, self.portals[0])
            for number, image in enumerate(images, self.first_lun)
        ]
        self.process: Process
        self.start()

    @abc.abstractmethod
    def start(self) -> None:
        """Returns once the LUNs are served, at the same addresses each time."""

    def stop(self) -> None:
        """As a crash would: connections and reservations are lost, and written data is kept."""
        self.process.kill()

    def restart(self) -> None:
        self.stop()
        self.start()


class Istgt(Target):
    # Once this is off, a restart gives istgt as it ships: one login at a time, a second each.
    quick_logins = True

    def start(self) -> None:
        user, password = self.chap or ("unused", "unused")
        auth = self._folder / "auth.conf"
        auth.write_text(f'[AuthGroup1]\nAuth "{user}" "{password}"\n')
        config = self._folder / "istgt.conf"
        config.write_text("\n".join(self._configuration(auth)) + "\n")
        program = fetched("targets/usr/sbin/istgt")
        env = dict(KEEP_FREED_MEMORY)
        if self.quick_logins:
            env["LD_PRELOAD"] = str(self._quick_login())
        self.process = self._spawn(
            program, "-c", config, "-D", log=self._folder / "istgt.log", env=env
        )
        for port in self.ports:
            self.process.connect(port).close()

    def _quick_login(self) -> Path:
        library = self._folder / "quick_login.so"
        if not library.exists():
            source = Path(__file__).with_name("quick_login.c")
            run("cc", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", library, source)
        return library

    def _configuration(self, auth: Path) -> list[str]:
        base, name = self.iqn.split(":")
        lines = ["[Global]", f'NodeBase "{base}"', f'AuthFile "{auth}"']
        lines += [f'PidFile "{self._folder}/pid"', f'MediaDirectory "{self._folder}"']
        lines += ["Timeout 60", "NopInInterval 20", "DiscoveryAuthMethod None", "MaxSessions 128"]
        lines += ["MaxConnections 1", "MaxR2T 64", "FirstBurstLength 262144"]
        lines += ["MaxBurstLength 1048576", "MaxRecvDataSegmentLength 262144"]
        lines += ["[UnitControl]", "AuthMethod CHAP", "AuthGroup AuthGroup2"]
        lines += [f"Portal UC1 127.0.0.1:{free_port()}", "Netmask 127.0.0.1", "[PortalGroup1]"]
        lines += [f"Portal DA{index} {portal}" for index, portal in enumerate(self.portals, 1)]
        lines += ["[InitiatorGroup1]", 'InitiatorName "ALL"', "Netmask 127.0.0.1"]
        lines += ["[LogicalUnit1]", f"TargetName {name}", "Mapping PortalGroup1 InitiatorGroup1"]
        lines += [f"AuthMethod {'CHAP' if self.chap else 'None'}", "AuthGroup AuthGroup1"]
        lines += ["UnitType Disk", "QueueDepth 64", f"BlockLength {self.sector}"]
        for lun in self.luns:
            lines += [f'LUN{lun.number} Storage "{lun.backing}" {lun.backing.stat().st_size}']
            lines += [f"LUN{lun.number} Option Serial {self.ports[0]}{lun.number:03}"]
        return lines


class Tgt(Target):
    first_lun = 1

    def start(self) -> None:
        libraries = [DEPS / "targets" / part / "x86_64-linux-gnu" for part in ("lib", "usr/lib")]
        self._env = {
            "LD_LIBRARY_PATH": ":".join(map(str, libraries)),
            "TGT_IPC_SOCKET": str(self._folder / "control"),
            **KEEP_FREED_MEMORY,
        }
        # The real portals come last: a member must never meet a target that lacks its LUN.
        setup_portal = f"portal=127.0.0.1:{free_port()}"
        words = [fetched("targets/usr/sbin/tgtd"), "-f", "--iscsi", setup_portal]
        self.process = self._spawn(*words, log=self._folder / "tgtd.log", env=self._env)
        wait_for(self._answers, "tgtd to start")
        self.admin("target", "new", "--tid", 1, "--targetname", self.iqn)
        for lun in self.luns:
            self.add_lun(lun)
        if self.chap:
            self._add_account(*self.chap)
        self.admin("target", "bind", "--tid", 1, "--initiator-address", "127.0.0.1")
        for portal in self.portals:
            self.admin("portal", "new", "--param", f"portal={portal}")

    def add_lun(self, lun: Lun) -> None:
        unit = ("--tid", 1, "--lun", lun.number)
        store = ("--backing-store", lun.backing, "--blocksize", self.sector)
        self.admin("logicalunit", "new", *unit, *store)
        # By default, every tgtd gives its LUNs the same identities.
        serial = f"{self.ports[0]}{lun.number:03}"
        settings = f"thin_provisioning=1,scsi_sn={serial},scsi_id={serial}"
        self.admin("logicalunit", "update", *unit, "--params", settings)

    def change_password(self, password: str) -> None:
        """Sessions that are logged in stay."""
        assert self.chap is not None
        self.admin("account", "delete", "--user", self.chap[0])
        self.chap = (self.chap[0], password)
        self._add_account(*self.chap)

    def prove_itself(self, user: str, password: str) -> None:
        """Mutual CHAP, for initiators that ask for it, until a restart."""
        self._add_account(user, password, "--outgoing")

    def set_header_digest(self, choices: str) -> None:
        """To "None", "CRC32C" or "CRC32C,None", until a restart."""
        self.admin("target", "update", "--tid", 1, "--name", "HeaderDigest", "--value", choices)

    def _add_account(self, user: str, password: str, *direction: str) -> None:
        self.admin("account", "new", "--user", user, "--password", password)
        self.admin("account", "bind", "--tid", 1, "--user", user, *direction)

    def remove_lun(self, lun: Lun) -> None:
        """The target goes on answering, and says that it has no such LUN."""
        unit = ("--tid", 1, "--lun", lun.number)
        wait_for(lambda: self.admin("logicalunit", "delete", *unit, check=False), "an idle LUN")

    def admin(self, mode: str, operation: str, *words: object, check: bool = True) -> bool:
        """Runs tgtadm on this server, and says whether it succeeded."""
        program = fetched("targets/usr/sbin/tgtadm")
        command = [program, "--lld", "iscsi", "--mode", mode, "--op", operation, *words]
        return run(*command, check=check, env=os.environ | self._env).returncode == 0

    def _answers(self) -> bool:
        self.process.require_running()
        return self.admin("target", "show", check=False)
