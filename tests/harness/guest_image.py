"""Builds the guest's initramfs in build/guest (busybox, modules and guest_files/), and its disk."""

import fcntl
import functools
import hashlib
import os
import re
import stat
import struct
import tempfile
from pathlib import Path
from typing import Sequence

from .paths import BUILD, MiB, fetched
from .process import run

SOURCES = Path(__file__).with_name("guest_files")
MODULES = (
    "virtio_pci virtio_blk virtio_scsi sd_mod virtio_net target_core_iblock iscsi_target_mod fuse"
)

# The watchdogs and the timer check would take a starved or frozen emulator for a fault.
KERNEL_OPTIONS = (
    "console=ttyS0 quiet panic=-1 no_timer_check nowatchdog tsc=reliable mitigations=off nokaslr "
    "cryptomgr.notests init_on_alloc=0 rodata=off"
)


def kernel() -> Path:
    return fetched("kernel/boot/vmlinuz-*")


def _modules() -> dict[str, bytes]:
    """The wanted modules and all that they need, with the modules.dep that modprobe reads."""
    folder = fetched("kernel/lib/modules/*")
    found = {path.stem.replace("-", "_"): path for path in folder.rglob("*.ko")}

    @functools.cache
    def needs(name: str) -> list[str]:
        listed = re.search(rb"\0depends=([^\0]*)", found[name].read_bytes())
        direct = listed[1].decode().replace("-", "_").split(",") if listed and listed[1] else []
        order = direct + [further for each in direct for further in needs(each)]
        return list(dict.fromkeys(reversed(order)))[::-1]

    names = sorted({each for name in MODULES.split() for each in (name, *needs(name))})
    files = {f"{name}.ko": found[name].read_bytes() for name in names}
    lines = [f"{name}.ko:" + "".join(f" {each}.ko" for each in needs(name)) for name in names]
    files["modules.dep"] = "\n".join(lines + [""]).encode()
    return {f"lib/modules/{folder.name}/{name}": data for name, data in files.items()}


def _host_program(path: str, folder: str = "bin") -> dict[str, bytes]:
    """One of the host's programs, with its libraries."""
    libraries = re.findall(r"(/\S+) \(0x", run("ldd", path).stdout)
    files = {library.lstrip("/"): Path(library).read_bytes() for library in libraries}
    return files | {f"{folder}/{Path(path).name}": Path(path).read_bytes()}


def _cpio(files: dict[str, bytes]) -> bytes:
    """The "newc" archive of these files, all executable, and of their folders."""
    folders = sorted({str(parent) for name in files for parent in Path(name).parents} - {"."})
    entries: list[tuple[str, int, bytes]] = [(name, stat.S_IFDIR, b"") for name in folders]
    entries += [(name, stat.S_IFREG, data) for name, data in files.items()]
    archive = bytearray()
    for inode, (name, kind, data) in enumerate(entries + [("TRAILER!!!", 0, b"")], 1):
        fields = (inode, kind | 0o755, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
        header = "070701" + "".join(f"{field:08x}" for field in fields) + name + "\0"
        for part in (header.encode(), data):
            archive += part
            archive += bytes(-len(archive) % 4)
    return bytes(archive)


def _files(workload: Path) -> dict[str, bytes]:
    files = {
        "init": (SOURCES / "init.sh").read_bytes(),
        "bin/busybox": fetched("busybox/bin/busybox").read_bytes(),
        "bin/workload": workload.read_bytes(),
    }
    # Busybox makes only ext2, and checks nothing.
    return files | _host_program("/sbin/mkfs.ext4") | _host_program("/sbin/e2fsck") | _modules()


@functools.cache
def _built() -> Path:
    inputs = [Path(__file__), *sorted(SOURCES.iterdir())]
    digest = hashlib.sha256(b"".join([kernel().name.encode(), *map(Path.read_bytes, inputs)]))
    folder = BUILD / "guest" / digest.hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "initramfs").exists():
            flags = "-static -s -O2 -Wall -Wextra -Werror".split()
            run("cc", *flags, "-o", folder / "workload", SOURCES / "workload.c")
            (folder / "partial").write_bytes(_cpio(_files(folder / "workload")))
            (folder / "partial").rename(folder / "initramfs")
    return folder


def initramfs() -> Path:
    return _built() / "initramfs"


def write_initramfs(path: Path, programs: Sequence[str]) -> None:
    """The usual one, and these of the host's programs in /usr/bin."""
    files: dict[str, bytes] = {}
    for program in programs:
        files |= _host_program(program, "usr/bin")
    path.write_bytes(initramfs().read_bytes() + _cpio(files))


def workload_program() -> Path:
    """The guest's workload program, which runs on the host too."""
    return _built() / "workload"


def _boot_loader(scratch: Path, root_device: str, root_size: int) -> bytes:
    """GRUB, with a partition table whose one partition starts at 1 MiB."""
    script, core = scratch / "grub.cfg", scratch / "core.img"
    script.write_text(
        f"linux /boot/vmlinuz root={root_device} {KERNEL_OPTIONS}\ninitrd /boot/initramfs\nboot\n"
    )
    parts = fetched("grub/usr/lib/grub/i386-pc")
    run(
        *(fetched("grub/usr/bin/grub-mkimage"), "-O", "i386-pc", "-d", parts, "-c", script),
        *("-p", "(hd0,msdos1)/boot", "-o", core, "biosdisk", "part_msdos", "ext2", "linux"),
        env=os.environ | {"LD_LIBRARY_PATH": str(fetched("grub/lib/x86_64-linux-gnu"))},
    )
    partition = struct.pack("<B3xB3xII", 0x80, 0x83, MiB // 512, root_size // 512)
    code = (parts / "boot.img").read_bytes()[:446]
    return code + partition.ljust(64, b"\0") + b"\x55\xaa" + core.read_bytes()


def write_bootable_disk(image: Path, size: int, root_device: str = "/dev/vda1") -> None:
    """A sparse raw image with GRUB, the kernel and an ext4 root, for lab.guest(from_disk=True)."""
    files = _files(workload_program())
    files |= {"boot/vmlinuz": kernel().read_bytes(), "boot/initramfs": initramfs().read_bytes()}
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch) / "root"
        for name, data in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(data)
            (root / name).chmod(0o755)
        image.write_bytes(_boot_loader(Path(scratch), root_device, size - MiB))
        os.truncate(image, size)
        layout = ["-b", "4096", "-E", f"offset={MiB}", "-d", root]
        run("/sbin/mkfs.ext4", "-q", "-F", *layout, image, f"{(size - MiB) // 1024}k")
