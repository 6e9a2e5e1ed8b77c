"""The half of an array's session that is an initiator to the real target.

It numbers its requests itself, so the other half may answer, delay or invent any command.
"""

import asyncio
import contextlib
import itertools
from dataclasses import dataclass, field
from typing import Callable, Optional

from . import pdu
from .pdu import FINAL, NO_TAG, Link, Pdu
from .scsi import Answer, Command

# A target drops some commands without a word, as after a reset.
LONGEST_COMMAND_SECONDS = 2.0


@dataclass
class _Exchange:
    request: Pdu
    data_out: bytes
    response: "asyncio.Future[Pdu]"
    data_in: list[bytes] = field(default_factory=list)


class Backend:
    def __init__(self, link: Link) -> None:
        self.link = link
        self.keys: dict[str, str] = {}  # what the target said in the login
        self._tags = itertools.count(1)
        self._open: dict[int, _Exchange] = {}
        self._cmd_sn = self._max_cmd_sn = self._exp_stat_sn = 0
        self._window_moved = asyncio.Event()

    async def log_in(self, request: Pdu) -> Pdu:
        """One step of the login."""
        self.link.send(request)
        response = await self.link.receive()
        self.keys |= response.keys()
        self._cmd_sn, self._max_cmd_sn = response["exp_cmd_sn"], response["max_cmd_sn"]
        self._exp_stat_sn = response["stat_sn"] + 1
        return response

    async def listen(self, unasked: Callable[[Pdu], None]) -> None:
        """From the end of the login until the end of the connection."""
        with contextlib.suppress(OSError, EOFError):
            while True:
                self._take(await self.link.receive(), unasked)

    async def ask(self, request: Pdu) -> Pdu:
        """For anything but a SCSI command."""
        await self._wait_for_window()
        return await asyncio.shield(self._begin(request).response)

    async def log_out(self, request: Pdu) -> None:
        """Returns once the target has answered, or close() has been called."""
        await asyncio.wait([self._begin(request).response], timeout=LONGEST_COMMAND_SECONDS)

    async def execute(self, command: Command) -> Answer:
        direction = pdu.WRITING if command.data else 0x40 if command.length else 0
        simple_task = 1
        request = Pdu.new(pdu.SCSI_COMMAND, FINAL | direction | simple_task).on_lun(command.lun)
        request.set(expected_length=command.length).header[32:] = command.cdb.ljust(16, b"\0")
        if self.keys.get("ImmediateData", "Yes") == "Yes":
            first_burst = int(self.keys.get("FirstBurstLength", 65536))
            request.data = command.data[: min(first_burst, self._longest_segment)]
        await self._wait_for_window()
        command.state = "running"
        exchange = self._begin(request, command.data)
        last = await asyncio.shield(exchange.response)
        command.state = "waiting"
        is_apart = last.opcode == pdu.SCSI_RESPONSE
        return Answer(
            status=last.header[3],
            sense=last.data[2 : 2 + int.from_bytes(last.data[:2], "big")] if is_apart else b"",
            data=b"".join(exchange.data_in),
            response=last.header[2] if is_apart else 0,
            underflow=last["residual"] if last.flags & pdu.UNDERFLOW else 0,
            overflow=last["residual"] if last.flags & pdu.OVERFLOW else 0,
        )

    async def settle(self) -> None:
        """Waits for what the target has been sent."""
        if responses := [exchange.response for exchange in self._open.values()]:
            await asyncio.wait(responses, timeout=LONGEST_COMMAND_SECONDS)

    def close(self) -> None:
        self.link.reset()
        while self._open:
            self._open.popitem()[1].response.cancel()

    @property
    def _longest_segment(self) -> int:
        return int(self.keys.get("MaxRecvDataSegmentLength", 8192))

    async def _wait_for_window(self) -> None:
        while pdu.is_after(self._cmd_sn, self._max_cmd_sn):
            self._window_moved.clear()
            await self._window_moved.wait()

    def _begin(self, request: Pdu, data_out: bytes = b"") -> _Exchange:
        exchange = _Exchange(request, data_out, asyncio.get_running_loop().create_future())
        self._open[request.set(tag=next(self._tags))["tag"]] = exchange
        self._send(request)
        return exchange

    def _send(self, request: Pdu) -> None:
        self.link.send(request.set(cmd_sn=self._cmd_sn, exp_stat_sn=self._exp_stat_sn))
        self._cmd_sn += request.is_numbered

    def _take(self, response: Pdu, unasked: Callable[[Pdu], None]) -> None:
        if pdu.is_after(response["max_cmd_sn"], self._max_cmd_sn):
            self._max_cmd_sn = response["max_cmd_sn"]
            self._window_moved.set()
        if response.has_status:
            self._exp_stat_sn = response["stat_sn"] + 1
        exchange: Optional[_Exchange] = self._open.get(response["tag"])
        if response.opcode == pdu.NOP_IN:
            if (ping := response["transfer_tag"]) != NO_TAG:
                pong = Pdu.new(pdu.NOP_OUT | pdu.IMMEDIATE, tag=NO_TAG, transfer_tag=ping)
                self._send(pong.on_lun(response.lun))
        elif exchange is None:
            unasked(response)
        elif response.opcode == pdu.R2T:
            self._send_data(exchange, response)
        else:
            if response.opcode == pdu.DATA_IN:
                exchange.data_in.append(response.data)
            if response.has_status:
                self._open.pop(response["tag"]).response.set_result(response)

    def _send_data(self, exchange: _Exchange, r2t: Pdu) -> None:
        end, step = r2t["offset"] + r2t["desired_length"], self._longest_segment
        pieces = []
        for number, offset in enumerate(range(r2t["offset"], end, step)):
            data = exchange.data_out[offset : min(offset + step, end)]
            piece = Pdu.new(pdu.DATA_OUT, FINAL if offset + step >= end else 0, data)
            piece.set(tag=r2t["tag"], transfer_tag=r2t["transfer_tag"], offset=offset)
            piece.set(data_sn=number, exp_stat_sn=self._exp_stat_sn)
            pieces.append(piece.on_lun(exchange.request.lun))
        self.link.send(*pieces)
