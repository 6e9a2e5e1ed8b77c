"""iSCSI's protocol data units (RFC 7143, section 11), and a connection that carries them."""

import asyncio
import contextlib
import socket
import struct
from dataclasses import dataclass
from typing import Mapping

# What initiators send.
NOP_OUT, SCSI_COMMAND, TASK_MANAGEMENT, LOGIN, TEXT, DATA_OUT, LOGOUT = range(7)
# What targets send.
NOP_IN, SCSI_RESPONSE, TASK_RESPONSE, LOGIN_RESPONSE, TEXT_RESPONSE, DATA_IN = range(0x20, 0x26)
LOGOUT_RESPONSE, R2T, ASYNC_MESSAGE = 0x26, 0x31, 0x32

# Task management functions.
ABORT_TASK, ABORT_TASK_SET, CLEAR_TASK_SET, LOGICAL_UNIT_RESET, TARGET_WARM_RESET = 1, 2, 4, 5, 6

IMMEDIATE = 0x40  # beside the opcode
FINAL, WRITING, OVERFLOW, UNDERFLOW, HAS_STATUS = 0x80, 0x20, 0x04, 0x02, 0x01
NO_TAG = 0xFFFFFFFF

HEADER_SIZE = 48
# Where the header's 32-bit fields are. Which of them a PDU has depends on its opcode.
FIELDS = {
    "tag": 16,
    "transfer_tag": 20,
    "expected_length": 20,
    "referenced_tag": 20,
    "cmd_sn": 24,
    "stat_sn": 24,
    "exp_stat_sn": 28,
    "exp_cmd_sn": 28,
    "max_cmd_sn": 32,
    "data_sn": 36,
    "offset": 40,
    "residual": 44,
    "desired_length": 44,
}


def _crc32c_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ (0x82F63B78 if value & 1 else 0)
    return value


_CRC32C = [_crc32c_of_byte(value) for value in range(256)]


def digest(header: bytes) -> bytes:
    crc = 0xFFFFFFFF
    for byte in header:
        crc = crc >> 8 ^ _CRC32C[(crc ^ byte) & 0xFF]
    return (crc ^ 0xFFFFFFFF).to_bytes(4, "little")


def is_after(number: int, other: int) -> bool:
    """For sequence numbers, which wrap."""
    return 0 < (number - other) % (1 << 32) < 1 << 31


@dataclass
class Pdu:
    header: bytearray
    data: bytes = b""

    @staticmethod
    def new(opcode: int, flags: int = FINAL, data: bytes = b"", **fields: int) -> "Pdu":
        return Pdu(bytearray([opcode, flags]).ljust(HEADER_SIZE, b"\0"), data).set(**fields)

    def __getitem__(self, field: str) -> int:
        return int.from_bytes(self.header[FIELDS[field] : FIELDS[field] + 4], "big")

    def set(self, **fields: int) -> "Pdu":
        for field, value in fields.items():
            struct.pack_into(">I", self.header, FIELDS[field], value % (1 << 32))
        return self

    def on_lun(self, number: int) -> "Pdu":
        self.header[8:10] = number.to_bytes(2, "big")
        return self

    @property
    def opcode(self) -> int:
        return self.header[0] & 0x3F

    @property
    def flags(self) -> int:
        return self.header[1]

    @property
    def lun(self) -> int:
        return int.from_bytes(self.header[8:10], "big")

    @property
    def is_numbered(self) -> bool:
        """Whether this request uses up a command sequence number."""
        return self.opcode != DATA_OUT and not self.header[0] & IMMEDIATE

    @property
    def has_status(self) -> bool:
        """Whether this response uses up a status sequence number."""
        if self.opcode == DATA_IN:
            return bool(self.flags & HAS_STATUS)
        return self.opcode != R2T and (self.opcode != NOP_IN or self["tag"] != NO_TAG)

    def keys(self) -> dict[str, str]:
        """Of a login or a text exchange."""
        pairs = [each.partition("=") for each in self.data.decode().split("\0") if each]
        return {key: value for key, _, value in pairs}

    def set_keys(self, keys: Mapping[str, object]) -> None:
        merged = self.keys() | {key: str(value) for key, value in keys.items()}
        self.data = "".join(f"{key}={value}\0" for key, value in merged.items()).encode()


class Link:
    """Header digests are added and checked here. libiscsi has no data digests."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self.has_digests = False

    async def receive(self) -> Pdu:
        """Raises OSError or EOFError when the connection ends."""
        header = await self._reader.readexactly(HEADER_SIZE)
        if header[4] != 0:
            raise ConnectionError("additional header segments are not supported")
        if self.has_digests and await self._reader.readexactly(4) != digest(header):
            raise ConnectionError("a header's digest is wrong")
        length = int.from_bytes(header[5:8], "big")
        data = await self._reader.readexactly(length + -length % 4)
        return Pdu(bytearray(header), data[:length])

    def send(self, *pdus: Pdu) -> None:
        """In one system call, so that they arrive together."""
        parts: list[bytes] = []
        for pdu in pdus:
            pdu.header[5:8] = len(pdu.data).to_bytes(3, "big")
            parts += [pdu.header, digest(pdu.header) if self.has_digests else b""]
            parts += [pdu.data, bytes(-len(pdu.data) % 4)]
        if not self._writer.is_closing():
            self._writer.write(b"".join(parts))

    def close(self) -> None:
        self._writer.close()

    def reset(self) -> None:
        with contextlib.suppress(OSError):
            link = self._writer.get_extra_info("socket")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._writer.transport.abort()
