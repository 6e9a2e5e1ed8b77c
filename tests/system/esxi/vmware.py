"""VMware volumes for the tests and benchmarks, made by tests/unit/esxi/builder.

    volume = build(lab, {"/vm/a.vmx": {"text": "..."}, "/vm/a-flat.vmdk": {"source": image}})
    run("vmfsctl", "ls", volume.url("/vm"))

builder/main.cpp has the other keys that describe a file.
"""

import contextlib
import fcntl
import functools
import json
import os
import random
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterator, Mapping, Sequence

from harness.lab import Lab
from harness.paths import BUILD, GiB, KiB, MiB
from harness.process import run, wait_for

VMFS_GPT_TYPE = "AA31E02A-400F-11DB-9590-000C2911D1B8"
Files = Mapping[str, Mapping[str, Any]]


@dataclass
class Volume:
    luns: list[Path]
    places: dict[str, tuple[int, int]]  # a file's lock, or "slot": which LUN, and where

    def url(self, path: str) -> str:
        return url_of(self.luns, path)

    def poke(self, place: str, offset: int, layout: str, *values: int) -> None:
        """Changes the volume behind its readers' backs, as ESXi would."""
        lun, start = self.places[place]
        with self.luns[lun].open("r+b") as file:
            os.pwrite(file.fileno(), struct.pack(layout, *values), start + offset)


def url_of(luns: Sequence[object], path: str, options: Sequence[str] = ()) -> str:
    query = "&".join([*(f"span={lun}" for lun in luns[1:]), *options])
    return f"vmfs:{luns[0]}{'?' if query else ''}{query}#{path}"


@functools.cache
def _builder() -> Path:
    target = "tests/unit/esxi/build-vmware-volume"
    with (BUILD / "setup.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        run("ninja", "-C", BUILD / "core", target, timeout=900)
    return BUILD / "core" / target


def build(
    lab: Lab,
    files: Files,
    version: int = 6,
    sizes: Sequence[int] = (GiB,),
    label: str = "datastore1",
    identity: int = 1,
) -> Volume:
    luns = [lab.sparse_file(0) for _ in sizes]
    for lun in luns:
        lun.unlink()
    plan = {
        "version": version,
        "label": label,
        "identity": identity,
        "luns": [{"path": lun, "bytes": size} for lun, size in zip(luns, sizes)],
        "files": [{"path": path, **file} for path, file in files.items()],
    }
    return Volume(luns, json.loads(run(_builder(), input=json.dumps(plan, default=str)).stdout))


def image_with(lab: Lab, size: int, offsets: Sequence[int], length: int = 64 * KiB) -> Path:
    """A sparse file with random bytes at each of `offsets`."""
    path = lab.sparse_file(size)
    bytes_from = random.Random(path.name).randbytes
    with path.open("r+b") as file:
        for offset in offsets:
            os.pwrite(file.fileno(), bytes_from(min(length, size - offset)), offset)
    return path


def flat_descriptor(extent: str, size: int, cid: str = "0000aaaa") -> str:
    return (
        f'# Disk DescriptorFile\nversion=1\nencoding="UTF-8"\nCID={cid}\nparentCID=ffffffff\n'
        f'createType="vmfs"\n\n# Extent description\nRW {size // 512} VMFS "{extent}"\n\n'
        '# The Disk Data Base\n#DDB\n\nddb.adapterType = "lsilogic"\n'
    )


def partitioned(lab: Lab, volume: Path, table: str = "gpt") -> Path:
    """A disk whose second partition, of three, holds `volume`."""
    size = volume.stat().st_size
    disk = lab.sparse_file(size + 16 * MiB)
    kind = VMFS_GPT_TYPE if table == "gpt" else "fb"
    script = f"label: {table}\n2048,4096\n8192,{size // 512},{kind}\n{8192 + size // 512},2048\n"
    run("/usr/sbin/sfdisk", "--quiet", "--no-tell-kernel", disk, input=script)
    with volume.open("rb") as source, disk.open("r+b") as target:
        for start, end in data_ranges(volume):
            data = os.pread(source.fileno(), end - start, start)
            os.pwrite(target.fileno(), data, 4 * MiB + start)
    return disk


def data_ranges(path: Path) -> Iterator[tuple[int, int]]:
    with path.open("rb") as file, contextlib.suppress(OSError):
        end = 0
        while True:
            start = os.lseek(file.fileno(), end, os.SEEK_DATA)
            end = os.lseek(file.fileno(), start, os.SEEK_HOLE)
            yield start, end


def can_mount() -> bool:
    """VMFS_NO_FUSE=1 plays a machine without /dev/fuse."""
    return os.access("/dev/fuse", os.R_OK | os.W_OK) and not os.environ.get("VMFS_NO_FUSE")


@contextlib.contextmanager
def mounted_by_debian(lab: Lab, luns: Sequence[Path], version: int) -> Iterator[Path]:
    folder = lab.new_folder("mount")
    run(f"/usr/sbin/vmfs{'6' if version == 6 else ''}-fuse", *luns, folder)
    try:
        wait_for(folder.is_mount, "the mount")
        yield folder
    finally:
        run("fusermount3", "-u", "-z", folder)
