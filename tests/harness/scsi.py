"""SCSI commands and their answers, as the array of array.py sees them."""

import time
from dataclasses import dataclass, field

# Sets of operation codes, to be joined with |.
TEST_UNIT_READY = frozenset({0x00})
INQUIRY = frozenset({0x12})
READ = frozenset({0x08, 0x28, 0xA8, 0x88})
WRITE = frozenset({0x0A, 0x2A, 0xAA, 0x8A})
WRITE_SAME = frozenset({0x41, 0x93})
UNMAP = frozenset({0x42})
EXTENDED_COPY = frozenset({0x83})
COMPARE_AND_WRITE = frozenset({0x89})
SYNCHRONIZE_CACHE = frozenset({0x35, 0x91})
RESERVE = frozenset({0x16, 0x56})
RELEASE = frozenset({0x17, 0x57})
PERSISTENT_RESERVE_OUT = frozenset({0x5F})
REPORT_LUNS = frozenset({0xA0})
REPORT_PORT_GROUPS = frozenset({0xA3})
ANY_WRITE = WRITE | WRITE_SAME | EXTENDED_COPY | COMPARE_AND_WRITE
ANY = frozenset(range(256))

RECOVERED_ERROR, MEDIUM_ERROR, UNIT_ATTENTION, MISCOMPARE = 0x1, 0x3, 0x6, 0xE


@dataclass(eq=False)
class Command:
    cdb: bytes
    lun: int  # its number on the real target
    length: int = 0  # how many bytes it transfers, either way
    data: bytes = field(default=b"", repr=False)  # all that the initiator sent with it
    portal: int = 0  # the index of the portal that it came through
    session: int = 0  # the index of its session in Array.logins
    arrived: float = field(default_factory=time.monotonic)
    # "waiting", "running" while the real target has it, and then "answered", or "ended" by a
    # login, a task management function or the target's death.
    state: str = "waiting"

    @property
    def opcode(self) -> int:
        return self.cdb[0]

    @property
    def lba(self) -> int:
        """Of a command of 10, 12 or 16 bytes that has one."""
        return int.from_bytes(self.cdb[2:10] if self.opcode >> 5 == 4 else self.cdb[2:6], "big")

    @property
    def is_over(self) -> bool:
        return self.state in ("answered", "ended")


@dataclass(frozen=True)
class Answer:
    status: int = 0
    sense: bytes = b""
    data: bytes = field(default=b"", repr=False)
    response: int = 0  # iSCSI's own verdict; the status counts only if this is 0
    underflow: int = 0  # bytes that were not transferred; never more than the command's length
    overflow: int = 0

    @property
    def code(self) -> tuple[int, ...]:
        """The sense key, the additional sense code and its qualifier, or nothing."""
        if not self.sense:
            return ()
        key, code = (1, 2) if self.sense[0] & 0x7F >= 0x72 else (2, 12)
        return self.sense[key] & 0xF, self.sense[code], self.sense[code + 1]


def sense(
    key: int, code: int, qualifier: int = 0, deferred: bool = False, descriptor: bool = False
) -> Answer:
    """CHECK CONDITION. A deferred error is that of an earlier command; this one was not run."""
    if descriptor:
        return Answer(2, bytes([0x72 + deferred, key, code, qualifier, 0, 0, 0, 0]))
    start = bytes([0x70 + deferred, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, code, qualifier])
    return Answer(2, start.ljust(18, b"\0"))


GOOD = Answer()
BUSY = Answer(0x08)
TASK_SET_FULL = Answer(0x28)
TARGET_FAILURE = Answer(response=1)
NOTHING_TRANSFERRED = Answer(underflow=1 << 32)
NOT_READY = sense(0x2, 0x04, 0x01)
PORT_UNAVAILABLE = sense(0x2, 0x04, 0x0C)
PORT_OFFLINE = sense(0x2, 0x04, 0x12)
WRITE_ERROR = sense(MEDIUM_ERROR, 0x0C)
NO_SUCH_COMMAND = sense(0x5, 0x20)
NO_SUCH_LUN = sense(0x5, 0x25)
POWER_ON = sense(UNIT_ATTENTION, 0x29)
LUNS_CHANGED = sense(UNIT_ATTENTION, 0x3F, 0x0E)
NO_SPACE = sense(0x7, 0x27, 0x07)
