"""The files of VMs as ESXi keeps them, for vmware.build()."""

import os
import struct

from harness.paths import KiB
from harness.process import run
from system.esxi import vmware

GRAIN = 4 * KiB


def vmx(name, *disks):
    lines = ['.encoding = "UTF-8"', 'config.version = "8"', f'displayName = "{name}"']
    lines += ['scsi0.present = "TRUE"', 'ide1:0.present = "TRUE"']
    lines += ['ide1:0.deviceType = "cdrom-image"', 'ide1:0.fileName = "/vmfs/volumes/isos/a.iso"']
    for unit, disk in enumerate(disks):
        lines += [f'scsi0:{unit}.present = "TRUE"', f'scsi0:{unit}.fileName = "{disk}"']
    return {"text": "\n".join(lines) + "\n"}


def base_disk(stem, image, cid="0000aaaa", **flat):
    extent = f"{os.path.basename(stem)}-flat.vmdk"
    return {
        f"{stem}.vmdk": {"text": vmware.flat_descriptor(extent, image.stat().st_size, cid)},
        f"{stem}-flat.vmdk": {"source": image, **flat},
    }


def _se_sparse(sectors, grains):
    directory, tables, data = 8, 16, 16 + 64
    header = [0xCAFEBABE, 0x200000001, sectors, 8, 64, 0, 0, 0, 0, 0, 1, 1, 2, 2, 4, 4]
    header += [directory, 8, tables, 64, data - 1, 0, data - 1, 0, data, 8 * len(grains)]
    parts = {0: struct.pack("<26Q", *header), 512: struct.pack("<2Q", 0xCAFECAFE, 1)}
    parts[512 * directory] = struct.pack("<Q", 1 << 60)
    for index, (offset, content) in enumerate(grains.items()):
        parts[512 * tables + offset // GRAIN * 8] = struct.pack("<Q", 3 << 60 | index << 48)
        parts[512 * data + index * GRAIN] = content
    return parts


def _cowd(sectors, grains):
    entries = -(-sectors // (4096 * 8))
    table = 4 + -(-entries // 128)
    data = table + 32
    header = struct.pack("<4s7I", b"COWD", 1, 3, sectors, 8, 4, entries, data + 8 * len(grains))
    parts = {0: header, 2048: struct.pack("<I", table)}
    for index, (offset, content) in enumerate(grains.items()):
        parts[512 * table + offset // GRAIN * 4] = struct.pack("<I", data + 8 * index)
        parts[512 * data + index * GRAIN] = content
    return parts


def _write_parts(path, parts):
    with path.open("r+b") as file:
        for offset, content in parts.items():
            os.pwrite(file.fileno(), content, offset)


def snapshot(lab, stem, kind, below, offsets, hint, cid, parent_cid="0000aaaa", **extent):
    """A delta that changes a grain at each of `offsets`, which are under 16 MiB.

    `below` is a raw image of the parent. Returns the files, and a raw image of the delta.
    """
    sectors = below.stat().st_size // 512
    grains = {offset: f"{cid}{offset:08x}".encode() * (GRAIN // 16) for offset in offsets}
    layout, suffix = {"seSparse": (_se_sparse, "sesparse"), "vmfsSparse": (_cowd, "delta")}[kind]
    delta, image = lab.sparse_file(0), lab.sparse_file(0)
    _write_parts(delta, layout(sectors, grains))
    run("cp", "--sparse=always", below, image)
    _write_parts(image, grains)
    text = (
        f"# Disk DescriptorFile\nversion=1\nCID={cid}\nparentCID={parent_cid}\n"
        f'createType="{kind}"\nparentFileNameHint="{hint}"\n# Extent description\n'
        f'RW {sectors} {kind.upper()} "{os.path.basename(stem)}-{suffix}.vmdk"\n'
    )
    files = {f"{stem}.vmdk": {"text": text}, f"{stem}-{suffix}.vmdk": {"source": delta, **extent}}
    return files, image
