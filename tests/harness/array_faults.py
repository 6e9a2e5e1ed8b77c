"""What a whole array, or one of its portals, can do to commands. array.py has examples.

Each method starts a Fault, which lasts until end(), or to the end of a `with`. `which` is a set of
operation codes from scsi.py, or a test of a Command. `count` limits how many commands it takes.
A command meets its portal's faults and then the array's, the newest first.
"""

import asyncio
import collections
import contextlib
import dataclasses
from typing import AbstractSet, Awaitable, Callable, Optional, Union

from . import scsi
from .process import wait_for
from .scsi import Answer, Command

Which = Union[AbstractSet[int], Callable[[Command], bool]]
# Hands a command on to the older faults, and at last to the real target.
Proceed = Callable[[Command], Awaitable[Answer]]
Action = Callable[[Command, Proceed], Awaitable[Answer]]

# The first byte of INQUIRY's data.
NOT_CONNECTED, NO_DEVICE = 0x20, 0x7F


class Fault(contextlib.AbstractContextManager["Fault"]):
    def __init__(self, owner: "Faults", action: Action, which: Which, count: Optional[int]) -> None:
        self._owner, self.action, self._which, self._count = owner, action, which, count
        self.commands: list[Command] = []  # those that it has taken
        self.over = asyncio.Event()

    def takes(self, command: Command) -> bool:
        if self._count is not None and len(self.commands) >= self._count:
            return False
        chosen = self._which(command) if callable(self._which) else command.opcode in self._which
        if chosen:
            self.commands.append(command)
        return chosen

    def wait(self) -> Command:
        """For the first command that it takes."""
        return wait_for(lambda: self.commands, "a command to meet the fault", interval=0.002)[0]

    def end(self) -> None:
        """It takes no more commands, and lets those that it holds go on."""
        self._owner.faults = [each for each in self._owner.faults if each is not self]
        self._owner.loop.call_soon_threadsafe(self.over.set)

    def __exit__(self, *error: object) -> None:
        self.end()


class Faults:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.faults: list[Fault] = []  # replaced and never changed, as two threads use it

    def play(self, action: Action, which: Which = scsi.ANY, count: Optional[int] = None) -> Fault:
        """For a fault that is not below. `action` runs on the array's thread."""
        fault = Fault(self, action, which, count)
        self.faults = [fault, *self.faults]
        return fault

    def watch(self, which: Which = scsi.ANY) -> Fault:
        """Changes nothing, and collects the commands."""
        return self.play(lambda command, proceed: proceed(command), which)

    def answer(self, answer: Answer, which: Which = scsi.ANY, count: Optional[int] = None) -> Fault:
        """The commands are not carried out."""

        async def action(command: Command, proceed: Proceed) -> Answer:
            return answer

        return self.play(action, which, count)

    def hold(
        self, which: Which, seconds: Optional[float] = None, count: Optional[int] = 1
    ) -> Fault:
        """Each command waits that long, or for end(), and outlives its connection.

        Only a login with its name and ISID to its portal group, a logout, an abort or a reset
        keeps it from landing.
        """

        async def action(command: Command, proceed: Proceed) -> Answer:
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(fault.over.wait(), seconds)
            return await proceed(command)

        fault = Fault(self, action, which, count)
        self.faults = [fault, *self.faults]
        return fault

    def limit_queue(self, depth: int, service_seconds: float = 0.002) -> Fault:
        """A session's commands take that long, and those above `depth` get TASK SET FULL.

        The fault's `commands` are the refused ones.
        """
        queued: collections.Counter[int] = collections.Counter()

        async def action(command: Command, proceed: Proceed) -> Answer:
            if queued[command.session] >= depth:
                return scsi.TASK_SET_FULL
            fault.commands.remove(command)
            queued[command.session] += 1
            try:
                await asyncio.sleep(service_seconds)
                return await proceed(command)
            finally:
                queued[command.session] -= 1

        fault = Fault(self, action, scsi.ANY, None)
        self.faults = [fault, *self.faults]
        return fault

    def fill_pool(self) -> Fault:
        """Even overwrites are refused. Reads and UNMAP are served."""
        return self.answer(scsi.NO_SPACE, scsi.ANY_WRITE)

    def lack_lun(self) -> Fault:
        return self._refuse(scsi.NO_SUCH_LUN, NO_DEVICE, scsi.REPORT_LUNS)

    def be_unavailable(self) -> Fault:
        """ALUA's state of that name."""
        served = scsi.REPORT_LUNS | scsi.REPORT_PORT_GROUPS
        return self._refuse(scsi.PORT_UNAVAILABLE, NOT_CONNECTED, served)

    def be_offline(self) -> Fault:
        return self.answer(scsi.PORT_OFFLINE)

    def pose_as(self, vendor: str, product: str) -> Fault:
        names = f"{vendor:<8}{product:<16}".encode()

        async def action(command: Command, proceed: Proceed) -> Answer:
            answer = await proceed(command)
            data = (answer.data[:8] + names + answer.data[32:])[: len(answer.data)]
            return dataclasses.replace(answer, data=data)

        return self.play(action, lambda each: each.opcode in scsi.INQUIRY and not each.cdb[1] & 1)

    def split_compare_and_write(self, pause_seconds: float = 0.005) -> Fault:
        """It compares, pauses and writes, and other commands run meanwhile."""

        async def action(command: Command, proceed: Proceed) -> Answer:
            half, place = command.length // 2, command.cdb[2:10] + bytes(3) + command.cdb[13:14]
            found = await proceed(Command(b"\x88\0" + place, command.lun, half))
            if found.status != 0:
                return Answer(found.status, found.sense)
            if found.data != command.data[:half]:
                return scsi.sense(scsi.MISCOMPARE, 0x1D)
            await asyncio.sleep(pause_seconds)
            return await proceed(Command(b"\x8a\0" + place, command.lun, half, command.data[half:]))

        return self.play(action, scsi.COMPARE_AND_WRITE)

    def ignore_reservations(self) -> Fault:
        return self.answer(scsi.GOOD, scsi.RESERVE | scsi.RELEASE)

    def hide_resets(self) -> Fault:
        """A reset still ends a reservation, and no unit attention tells its holder."""

        async def action(command: Command, proceed: Proceed) -> Answer:
            answer = await proceed(command)
            while answer.code[:2] in ((scsi.UNIT_ATTENTION, 0x29), (scsi.UNIT_ATTENTION, 0x2A)):
                answer = await proceed(command)
            return answer

        return self.play(action)

    def _refuse(self, refusal: Answer, peripheral: int, served: AbstractSet[int]) -> Fault:
        async def action(command: Command, proceed: Proceed) -> Answer:
            if command.opcode not in scsi.INQUIRY:
                return refusal
            answer = await proceed(command)
            data = bytes([peripheral]) + answer.data[1:] if answer.data else b""
            return dataclasses.replace(answer, data=data)

        return self.play(action, scsi.ANY - served)
