"""Writes the first inputs of the flash-* fuzzers into the folder given."""

import struct
import sys
from pathlib import Path

from harness.paths import ROOT


def save(target: str, name: str, content: bytes) -> None:
    folder = Path(sys.argv[1]) / f"flash-{target}"
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(content)


def record(magic: bytes, fields: bytes) -> bytes:
    """The fuzzer fills in the checksum."""
    return magic + struct.pack("<II", 1, len(fields) + 20) + fields + bytes(4)


def message(verb: int, offset: int = 0, count: int = 0, payload: bytes = b"") -> bytes:
    return struct.pack("<4sHBxQII", b"VFCP", 1, verb, offset, count, len(payload)) + payload


fixture = ROOT / "tests/unit/flash/fixture"
save("log", "log", (fixture / "log").read_bytes())
save("log", "vault", (fixture / "vault").read_bytes()[64:1024])

label = struct.pack("<8QHHQQ", 5, 1, 1, 1, 9, 8, 1 << 20, 1, 0, 0, 0, 0)
requests = [message(1, 1 << 20, 100, record(b"VMFSFLOG", label))]
requests += [message(4, 16384, 0, bytes(4096)), message(6), message(7, 0, 4096), message(10)]
save("wire", "replica", b"".join(requests))
save("wire", "fetch", message(2, 5, 100) + message(3, 5, 100) + message(8, 0, 4096))
replies = [message(128, 0, 0, record(b"VMFSFHEL", bytes(12))), message(128, 0, 0, bytes(16))]
save("wire", "replies", b"".join(replies) + message(129, 0, 5, b"refused"))

text = "[host]\nname = a\ndir-size = 1G\ntls-key = key\nallow = /srv\n"
text += "[peer]\naddress = [::1]:7\ndomain = b\n[lun]\nurl = /lun\npassword-file = p\n"
save("config", "plain", text.encode())
save("config", "wide", text.encode("utf-16"))
