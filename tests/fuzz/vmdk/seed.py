"""Writes the first inputs of the VMDK fuzzers into the folder that is its argument."""

import struct
import sys
from pathlib import Path

from harness.process import run

TEXT = """# Disk DescriptorFile
version=3
encoding="GBK"
CID=1a2b3c4d
parentCID=0000beef
parentFileNameHint="C:\\vm\\磁盘.vmdk"
RW 16 FLAT "a b.vmdk" 8
RDONLY 8 ZERO
NOACCESS 8 VMFSSPARSE c.vmdk # remark
changeTrackPath="d-ctk.vmdk"
ddb.adapterType = 'ide'
"""


def se_sparse() -> bytes:
    """One table, with a stored, an unmapped and a zero grain."""
    areas = [1, 1, 2, 1, 3, 1, 4, 1, 5, 64, 69, 1, 70, 1, 71, 2048]
    sectors = {
        0: [0xCAFEBABE, 0x200000001, 2048, 8, 64, 0, 0, 0, 0, 0, *areas],
        1: [0xCAFECAFE, 1, 1, 0],
        4: [0x10000000 << 32],
        5: [3 << 60, 1 << 60, 2 << 60],
    }
    image = bytearray(79 * 512)
    for sector, words in sectors.items():
        struct.pack_into(f"<{len(words)}Q", image, sector * 512, *words)
    return bytes(image)


def main(seeds: Path) -> None:
    texts, disks = seeds / "vmdk-descriptor", seeds / "vmdk-disk"
    texts.mkdir()
    disks.mkdir()
    for encoding in ("gbk", "utf-8-sig", "utf-16", "utf-16-be"):
        (texts / encoding).write_bytes(TEXT.encode(encoding))
    (disks / "se-sparse").write_bytes(se_sparse())
    for driver, subformat in [
        ("vmdk-chain", "monolithicSparse"),
        ("vmdk-chain", "vmfsSparse"),
        ("vmdk-chain", "streamOptimized"),
        ("vmdk", "streamOptimized"),
    ]:
        disk = disks / f"{driver}-{subformat}.vmdk"
        run("qemu-img", "create", "-f", driver, "-o", f"subformat={subformat}", disk, "1M")
        run("qemu-io", "-f", driver, "-c", "write 0 64k", disk)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
