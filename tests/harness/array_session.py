"""The half of an array's session that is a target to the initiator.

The login is relayed, so the real target authenticates and negotiates. After it, each command is
received whole, put to the array's faults, and answered under this half's own sequence numbers.
"""

import asyncio
import contextlib
import itertools
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Coroutine, Optional

from . import pdu, scsi
from .array_backend import LONGEST_COMMAND_SECONDS, Backend
from .pdu import FINAL, NO_TAG, Link, Pdu
from .scsi import Answer, Command

if TYPE_CHECKING:
    from .array import Portal

WINDOW = 128
SMALL_PACKET = 1460
FUNCTION_NOT_SUPPORTED = 5
# The status of a login.
MOVED_TEMPORARILY, NOT_FOUND, OUT_OF_RESOURCES = 0x0101, 0x0203, 0x0302


@dataclass
class Login:
    time: float
    portal: int
    name: str
    isid: str
    status: int  # 0, or why it was refused
    offer: dict[str, str]  # the initiator's keys
    header_digest: bool = False
    logged_out: bool = False


@dataclass
class _Task:
    command: Command
    work: "asyncio.Task[None]"
    data_out: "asyncio.Queue[Pdu]"


class Session:
    def __init__(self, portal: "Portal", link: Link) -> None:
        self.portal, self._array, self._link = portal, portal.array, link
        self.login: Optional[Login] = None  # once it has succeeded
        self.is_connected = True
        self.is_admitted = False  # counts towards the session limit
        self.nexus = ("", "", 0)  # the initiator's name, the ISID and the portal group
        self.attentions: list[tuple[int, Answer]] = []  # each with its LUN
        self._backend: Optional[Backend] = None
        self._number = 0
        self._keys: dict[str, str] = {}  # what the initiator said in the login
        self._tasks: dict[int, _Task] = {}
        self._chores: set["asyncio.Task[None]"] = set()
        self._transfer_tags = itertools.count(1)
        self._stat_sn = self._exp_cmd_sn = 0
        self._is_deaf = self._is_mute = False

    @property
    def backend(self) -> Backend:
        assert self._backend is not None
        return self._backend

    async def serve(self) -> None:
        try:
            with contextlib.suppress(OSError, EOFError):
                if await self._log_in():
                    self._spawn(self._follow_backend())
                    while True:
                        self._take(await self._link.receive())
            self.is_connected = False
            self._link.close()
            await self._outlive_connection()
        finally:
            self.drop()

    def drop(self) -> None:
        """Ends the connection and its commands."""
        self.is_connected = False
        self._link.reset()
        self.end_commands()
        for chore in self._chores:
            chore.cancel()
        if self._backend:
            self._backend.close()

    def end_commands(self, lun: Optional[int] = None, tag: Optional[int] = None) -> None:
        """They get no answer. What the real target already has goes on: see Backend.settle."""
        for its_tag, task in list(self._tasks.items()):
            if lun in (None, task.command.lun) and tag in (None, its_tag):
                task.command.state = "ended"
                self._tasks.pop(its_tag).work.cancel()

    def ping(self) -> None:
        if self.login:
            self._send(self._new_ping())

    def announce(self, lun: int, event: Answer) -> None:
        data = len(event.sense).to_bytes(2, "big") + event.sense
        self._send(Pdu.new(pdu.ASYNC_MESSAGE, data=data, tag=NO_TAG).on_lun(lun))

    async def _log_in(self) -> bool:
        request = await self._link.receive()
        isid = bytes(request.header[8:14])
        self._keys = request.keys()
        self.nexus = (self._keys.get("InitiatorName", ""), isid.hex(), self.portal.group)
        if refusal := self._refusal(request):
            self._link.send(refusal)
            self._note_login(refusal)
            if self.portal.lingers:
                await self._link.receive()
            return False
        self.is_admitted = True
        if "TargetName" in self._keys:
            request.set_keys({"TargetName": self._array.target.iqn})
        address = ("127.0.0.1", self.portal.upstream_port)
        self._backend = Backend(Link(*await asyncio.open_connection(*address, limit=1 << 20)))
        upstream_isid = self._array.upstream_isid(self)
        while True:
            self._keys |= request.keys()
            request.header[8:14] = upstream_isid
            response = await self.backend.log_in(request)
            response.header[8:14] = isid
            if "TargetPortalGroupTag" in response.keys():
                response.set_keys({"TargetPortalGroupTag": self.portal.group})
            if response.header[36] != 0:
                self._link.send(response)
                self._note_login(response)
                return False
            if response.flags & 0x83 == 0x83:  # on to the full feature phase
                await self._finish_login(response)
                return True
            self._link.send(response)
            request = await self._link.receive()

    def _refusal(self, request: Pdu) -> Optional[Pdu]:
        response = Pdu.new(pdu.LOGIN_RESPONSE, 0, tag=request["tag"])
        response.set(exp_cmd_sn=request["cmd_sn"], max_cmd_sn=request["cmd_sn"])
        response.header[8:14] = request.header[8:14]
        if self._keys.get("TargetName", self.portal.iqn) != self.portal.iqn:
            status = NOT_FOUND
        elif other := self.portal.redirect_to:
            status = MOVED_TEMPORARILY
            response.set_keys({"TargetAddress": f"{other.address},{other.group}"})
        elif not self._array.has_room_for(self):
            status = OUT_OF_RESOURCES
        else:
            return None
        response.header[36:38] = status.to_bytes(2, "big")
        return response

    async def _finish_login(self, response: Pdu) -> None:
        for old in self._array.reinstated_by(self):
            old.end_commands()
            await old.backend.settle()
            old.drop()
        self._stat_sn, self._exp_cmd_sn = response["stat_sn"] + 1, response["exp_cmd_sn"]
        self._link.send(response)
        self._number = len(self._array.logins)
        self.login = self._note_login(response)
        self.login.header_digest = self.backend.keys.get("HeaderDigest") == "CRC32C"
        self._link.has_digests = self.backend.link.has_digests = self.login.header_digest

    def _note_login(self, response: Pdu) -> Login:
        status = int.from_bytes(response.header[36:38], "big")
        name, isid, _ = self.nexus
        login = Login(time.monotonic(), self.portal.index, name, isid, status, self._keys)
        self._array.logins.append(login)
        return login

    async def _follow_backend(self) -> None:
        await self.backend.listen(self._send)
        if self.login and self.login.logged_out:
            self.backend.close()
        else:
            self.drop()

    async def _outlive_connection(self) -> None:
        """The commands that have arrived whole are still carried out."""
        for tag, task in list(self._tasks.items()):
            task.data_out.put_nowait(Pdu.new(pdu.LOGOUT, tag=tag))
        while tasks := list(self._tasks.values()):
            works = [task.work for task in tasks]
            await asyncio.wait(works, timeout=LONGEST_COMMAND_SECONDS)
            if all(task.command.state == "running" for task in tasks):
                break
        if self._backend:
            await self._backend.settle()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._chores.add(chore := asyncio.create_task(work))
        chore.add_done_callback(self._chores.discard)

    def _is_too_big(self, *pdus: Pdu) -> bool:
        return self.portal.small_packets_only and any(len(p.data) > SMALL_PACKET for p in pdus)

    def _send(self, *responses: Pdu) -> None:
        # TCP delivers nothing that follows a packet which never gets through.
        self._is_mute |= self._is_too_big(*responses)
        for response in responses:
            response.set(stat_sn=self._stat_sn, exp_cmd_sn=self._exp_cmd_sn)
            response.set(max_cmd_sn=self._exp_cmd_sn + WINDOW - 1)
            self._stat_sn += response.has_status
        if not self._is_mute:
            self._link.send(*responses)

    def _new_ping(self) -> Pdu:
        return Pdu.new(pdu.NOP_IN, tag=NO_TAG, transfer_tag=next(self._transfer_tags))

    def _take(self, request: Pdu) -> None:
        self._is_deaf |= self._is_too_big(request)
        if self._is_deaf:
            return
        self._array.requests[request.opcode] += 1
        if request.is_numbered:
            self._exp_cmd_sn = request["cmd_sn"] + 1
        tag = request["tag"]
        if request.opcode == pdu.SCSI_COMMAND:
            self._begin(request)
        elif request.opcode == pdu.DATA_OUT:
            if tag in self._tasks:
                self._tasks[tag].data_out.put_nowait(request)
        elif request.opcode == pdu.NOP_OUT:
            if tag != NO_TAG and self._array.answers_pings and self.portal.answers_pings:
                self._send(Pdu.new(pdu.NOP_IN, data=request.data, tag=tag, transfer_tag=NO_TAG))
        elif request.opcode == pdu.TASK_MANAGEMENT:
            self._spawn(self._manage_tasks(request))
        elif request.opcode == pdu.LOGOUT:
            self._spawn(self._log_out(request))
        else:
            self._spawn(self._relay(request))

    async def _relay(self, request: Pdu) -> None:
        tag = request["tag"]
        self._send((await self.backend.ask(request)).set(tag=tag))

    async def _log_out(self, request: Pdu) -> None:
        assert self.login is not None
        self.login.logged_out = True
        self.end_commands()
        await self.backend.settle()
        tag = request["tag"]
        # istgt may close the connection without an answer.
        await self.backend.log_out(request)
        self._send(Pdu.new(pdu.LOGOUT_RESPONSE, tag=tag))
        self._link.close()

    async def _manage_tasks(self, request: Pdu) -> None:
        function, lun = request.flags & 0x7F, self.portal.real_lun(request.lun)
        self._array.task_management.append(function)
        await self._array.in_service.wait()
        if not self.is_connected:
            return
        if function in (pdu.ABORT_TASK, pdu.ABORT_TASK_SET):
            only = request["referenced_tag"] if function == pdu.ABORT_TASK else None
            self.end_commands(lun, only)
            await self.backend.settle()
            self._send(Pdu.new(pdu.TASK_RESPONSE, tag=request["tag"]))
            return
        if not self._array.resets:
            refusal = Pdu.new(pdu.TASK_RESPONSE, tag=request["tag"])
            refusal.header[2] = FUNCTION_NOT_SUPPORTED
            self._send(refusal)
            return
        sessions = [each for each in self._array.all_sessions if each.login]
        for session in sessions:
            session.end_waiting(None if function == pdu.TARGET_WARM_RESET else lun)
        await asyncio.gather(*(session.backend.settle() for session in sessions))
        await self._relay(request.on_lun(self._array.behind(lun)))

    def end_waiting(self, lun: Optional[int]) -> None:
        """Ends the commands that the real target does not have."""
        for tag, task in list(self._tasks.items()):
            if task.command.state == "waiting":
                self.end_commands(lun, tag)

    def _begin(self, request: Pdu) -> None:
        lun, length = self.portal.real_lun(request.lun), request["expected_length"]
        cdb = bytes(request.header[32:])
        command = Command(cdb, lun, length, portal=self.portal.index, session=self._number)
        self._array.commands[command.opcode] += 1
        self.portal.commands[command.opcode] += 1
        data_out: "asyncio.Queue[Pdu]" = asyncio.Queue()
        work = asyncio.create_task(self._carry_out(request, command, data_out))
        self._tasks[request["tag"]] = _Task(command, work, data_out)

    async def _carry_out(self, request: Pdu, command: Command, queue: "asyncio.Queue[Pdu]") -> None:
        if request.flags & pdu.WRITING:
            command.data = await self._receive_data(request, queue)
            if len(command.data) < command.length:
                return self.end_commands(tag=request["tag"])
        answer = self._attention(command) or await self._array.execute(self, command)
        command.state = "answered"
        del self._tasks[request["tag"]]
        self._send(*self._responses(request, answer))

    async def _receive_data(self, request: Pdu, queue: "asyncio.Queue[Pdu]") -> bytes:
        """All of it, or less if the connection ends first."""
        data, length = bytearray(request.data), request["expected_length"]
        burst = int(self.backend.keys.get("MaxBurstLength", 262144))
        more_is_coming, numbers = not request.flags & FINAL, itertools.count()
        while len(data) < length:
            if not more_is_coming:
                r2t = Pdu.new(pdu.R2T, tag=request["tag"], transfer_tag=next(self._transfer_tags))
                r2t.set(data_sn=next(numbers), offset=len(data))
                r2t.set(desired_length=min(burst, length - len(data))).on_lun(request.lun)
                self._send(r2t, *([self._new_ping()] if self._array.pings_amid_writes else []))
            piece = await queue.get()
            if piece.opcode != pdu.DATA_OUT:
                break
            data += piece.data
            more_is_coming = not piece.flags & FINAL
        return bytes(data)

    def _attention(self, command: Command) -> Optional[Answer]:
        if command.opcode not in scsi.INQUIRY | scsi.REPORT_LUNS:
            for index, (lun, _) in enumerate(self.attentions):
                if lun == command.lun:
                    return self.attentions.pop(index)[1]
        return None

    def _responses(self, request: Pdu, answer: Answer) -> list[Pdu]:
        step = int(self._keys.get("MaxRecvDataSegmentLength", 8192))
        responses = []
        for number, offset in enumerate(range(0, len(answer.data), step)):
            piece = Pdu.new(pdu.DATA_IN, FINAL, answer.data[offset : offset + step])
            responses.append(piece.set(transfer_tag=NO_TAG, data_sn=number, offset=offset))
        if responses and answer.status == answer.response == 0:
            responses[-1].header[1] |= pdu.HAS_STATUS
        else:
            sense = len(answer.sense).to_bytes(2, "big") + answer.sense if answer.sense else b""
            responses.append(Pdu.new(pdu.SCSI_RESPONSE, data=sense, data_sn=len(responses)))
        last, underflow = responses[-1], min(answer.underflow, request["expected_length"])
        last.header[1] |= pdu.UNDERFLOW if underflow else pdu.OVERFLOW if answer.overflow else 0
        last.header[2:4] = [answer.response, answer.status]
        last.set(residual=underflow or answer.overflow)
        return [response.set(tag=request["tag"]) for response in responses]
