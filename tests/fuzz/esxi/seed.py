"""Writes the first inputs of the esxi-* fuzzers into the folder given."""

import struct
import sys
import uuid
from pathlib import Path

VMFS_TYPE = uuid.UUID("AA31E02A-400F-11DB-9590-000C2911D1B8").bytes_le

VMX = """\
.encoding = "windows-1252"
displayName = "Büro |22a|22"
firmware = "efi"
scsi0.present = "TRUE"
scsi0:0.present = "TRUE"
scsi0:0.fileName = "a.vmdk"  # the system disk
sata0:1.deviceType = cdrom-image
"""


def boot_record(*entries: tuple[int, int, int]) -> bytes:
    table = b"".join(struct.pack("<4xB3xII", *entry) for entry in entries)
    return bytes(446) + table.ljust(64, b"\0") + b"\x55\xaa"


def gpt() -> bytes:
    header = struct.pack("<8s4xI56xQII", b"EFI PART", 92, 2, 2, 128).ljust(512, b"\0")
    return boot_record((0xEE, 1, 100)) + header + struct.pack("<16s16xQQ", VMFS_TYPE, 2048, 9999)


SEEDS = {
    "esxi-partitions": [
        gpt(),
        boot_record((0xFB, 2048, 9999), (5, 1, 50)) + boot_record((0xFB, 9, 9), (5, 1, 9)),
    ],
    "esxi-volume": [bytes([kind, 0, 0, 31, 0]) for kind in (0, 1, 254, 255)],
    "esxi-vmx": [VMX.encode("cp1252"), VMX.encode("utf-16")],
}

for target, inputs in SEEDS.items():
    folder = Path(sys.argv[1]) / target
    folder.mkdir(exist_ok=True)
    for number, content in enumerate(inputs):
        (folder / str(number)).write_bytes(content)
