"""A new Debian 12 in a folder, with nothing of the checkout in it."""

import shlex
import shutil
from pathlib import Path
from typing import Sequence

from harness.paths import DEPS
from harness.process import PATIENCE, run

SLOW = 15 * PATIENCE

# The mounts exist only in the command's own namespace, so the root can be deleted at any time.
ENTER = """root=$1 shared=$2; shift 2
mount --rbind /dev "$root/dev"; mount --rbind /proc "$root/proc"
mkdir -p "$root$shared"; mount --bind "$shared" "$root$shared"
exec env -i PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
    chroot "$root" env --chdir="$shared" "$@"
"""


class CleanRoot:
    def __init__(self, folder: Path, shared: Path, packages: Sequence[str]) -> None:
        """`shared` appears inside under its own path. The rest is kept from run to run."""
        self.folder, self.shared = folder, shared
        base = folder.with_name(folder.name + "-base")
        stamp = base / "made-with"
        if not stamp.exists() or stamp.read_text() != " ".join(packages):
            self._bootstrap(base, packages)
            stamp.write_text(" ".join(packages))
        shutil.rmtree(folder, ignore_errors=True)
        run("cp", "-a", base, folder, timeout=SLOW)

    def _bootstrap(self, base: Path, packages: Sequence[str]) -> None:
        shutil.rmtree(base, ignore_errors=True)
        base.parent.mkdir(parents=True, exist_ok=True)
        mirror = (DEPS / "mirror").read_text()
        debootstrap = ["/usr/sbin/debootstrap", "--variant=minbase", "bookworm", base, mirror]
        run("unshare", "--mount", *debootstrap, timeout=SLOW)
        # It reaches the mirror as this machine does.
        settings = run("apt-config", "dump", "--no-empty", "Acquire::http", "Acquire::https").stdout
        (base / "etc/apt/apt.conf.d/mirror").write_text(settings)
        (base / "etc/apt/apt.conf.d/lean").write_text('APT::Install-Recommends "false";\n')
        (base / "etc/dpkg/dpkg.cfg.d/quick").write_text("force-unsafe-io\n")
        (base / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
        (base / "usr/sbin/policy-rc.d").chmod(0o755)
        install = f"apt-get update; apt-get install -y {' '.join(packages)}; apt-get clean"
        run(*self._entrance(base), "sh", "-ec", install, timeout=SLOW)

    def _entrance(self, root: Path) -> list[str]:
        return ["unshare", "--mount", "sh", "-ec", ENTER, "-", str(root), str(self.shared)]

    def sh(self, script: str) -> str:
        return run(*self._entrance(self.folder), "bash", "-ec", script, timeout=SLOW).stdout

    def write_launcher(self, launcher: Path, program: str) -> None:
        """A script outside that becomes `program` inside."""
        launcher.write_text(
            f'#!/bin/sh\nexec {shlex.join(self._entrance(self.folder))} {program} "$@"\n'
        )
        launcher.chmod(0o755)
