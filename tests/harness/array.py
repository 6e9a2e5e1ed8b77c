"""A proxy on loopback that understands iSCSI, and plays an array in front of a real target.

    array = lab.array(target)               # a portal for each of the target's, or portals=4
    lun = array.lun()                       # the target's first LUN, through the first portal
    options = {"portals": array.addresses[1:]}

Faults of commands are in array_faults.py. They apply to the whole array or to one portal:

    held = array.hold(scsi.WRITE, seconds=14)
    held.wait().state                       # "waiting", and later "answered" or "ended"
    array.answer(scsi.TARGET_FAILURE, lambda command: b"needle" in command.data, count=1)
    array.answer(scsi.sense(0x3, 0x0C, deferred=True), scsi.WRITE, count=1)
    array.answer(scsi.GOOD, scsi.UNMAP)     # and does nothing
    with array.portals[1].lack_lun():
        ...

Faults of connections and devices are here:

    with array.failover("held"):            # or "not-ready", or "dropped"
        time.sleep(120)
    array.swap(lun, target.luns[1], announce=scsi.LUNS_CHANGED)
    array.swap(lun, lun)                    # back, and nobody is told
    array.ping()
    array.portals[0].drop()

The attributes of Array and Portal are the settings, which may change at any time, and the record of
what initiators did. Each portal is a portal group of its own, unless one_group=True.
"""

import asyncio
import collections
import contextlib
import dataclasses
import functools
import os
import threading
from typing import Any, Callable, Coroutine, Iterator, Optional, Sequence

from . import scsi
from .array_faults import Fault, Faults
from .array_session import Login, Session
from .pdu import Link
from .process import free_port
from .scsi import Answer, Command
from .targets import Lun, Target

# No target of the lab has it.
_MISSING_LUN = 200


class Portal(Faults):
    def __init__(self, array: "Array", index: int, group: int) -> None:
        super().__init__(array.loop)
        self.array, self.index, self.group = array, index, group
        self.upstream_port: int = array.target.ports[index % len(array.target.ports)]
        self.port = free_port()
        self.address: str = f"127.0.0.1:{self.port}"
        self.iqn: str = array.target.iqn  # the only target name that it knows
        self.lun_offset = 0  # added to the number of each LUN, though not in REPORT LUNS
        self.redirect_to: Optional[Portal] = None  # logins are told "moved temporarily"
        self.lingers: bool = False  # after a refusal, it lets the initiator close first
        self.is_reachable = True  # if not, new connections are reset
        self.answers_pings: bool = True  # unless the whole array does not
        self.small_packets_only: bool = False  # a wrong MTU: connections stick at a long PDU
        self.commands: collections.Counter[int] = collections.Counter()  # by operation code

    @property
    def sessions(self) -> list[Login]:
        return [login for login in self.array.sessions if login.portal == self.index]

    def place(self, lun: Lun) -> str:
        """host:port/iqn/n"""
        return f"{self.address}/{self.iqn}/{lun.number + self.lun_offset}"

    def drop(self) -> None:
        """Resets its connections, and ends their commands."""
        self.array.each_session(lambda session: session.drop() if session.portal is self else None)

    def real_lun(self, number: int) -> int:
        return number - self.lun_offset if number >= self.lun_offset else _MISSING_LUN


class Array(Faults):
    def __init__(self, target: Target, portals: int, one_group: bool) -> None:
        super().__init__(asyncio.new_event_loop())
        self.target = target
        self.portals = [Portal(self, n, 1 if one_group else n + 1) for n in range(portals)]
        self.addresses = [portal.address for portal in self.portals]

        self.answers_pings: bool = True
        self.pings_amid_writes: bool = False  # a NOP-In follows each request for a write's data
        self.reinstates = True  # whether a login ends the session that had its name and ISID
        self.resets: bool = True  # if not, it answers that the function is not supported
        self.session_limit: Optional[int] = None

        self.logins: list[Login] = []  # refused ones too
        self.commands: collections.Counter[int] = collections.Counter()  # by operation code
        self.requests: collections.Counter[int] = collections.Counter()  # by iSCSI opcode
        self.task_management: list[int] = []  # the functions

        self.all_sessions: list[Session] = []  # with those that log in, or outlive a connection
        self.in_service: asyncio.Event = asyncio.Event()
        self.in_service.set()
        self._swapped: dict[int, int] = {}
        self._greeted: set[tuple[int, int]] = set()
        self._isids: dict[tuple[str, str, int], bytes] = {}
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        self._listeners = [self._run(self._listen(portal)) for portal in self.portals]

    def lun(self, index: int = 0) -> Lun:
        return self.target.luns[index].through(self.addresses[0])

    @property
    def sessions(self) -> list[Login]:
        """Those that are logged in and connected."""
        return [each.login for each in list(self.all_sessions) if each.login and each.is_connected]

    def ping(self) -> None:
        """A NOP-In that wants an answer, on every session."""
        self.each_session(Session.ping)

    def drop(self) -> None:
        for portal in self.portals:
            portal.drop()

    def swap(
        self, lun: Lun, other: Lun, announce: Optional[Answer] = None, by_message: bool = False
    ) -> None:
        """Puts another LUN of the target behind this one's number, under the live sessions.

        Each gets `announce` as a unit attention, or in an asynchronous message.
        """
        assert lun.target is other.target is self.target

        async def change() -> None:
            self._swapped[lun.number] = other.number
            for session in self.all_sessions:
                if announce and session.login and by_message:
                    session.announce(lun.number + session.portal.lun_offset, announce)
                elif announce and session.login:
                    session.attentions.append((lun.number, announce))

        self._run(change())

    @contextlib.contextmanager
    def failover(self, how: str) -> Iterator[None]:
        """No portal serves a command meanwhile.

        With "held" and "not-ready", connections stay, and logins and pings are answered.
        """
        with contextlib.ExitStack() as stack:
            if how == "dropped":
                for portal in self.portals:
                    portal.is_reachable = False
                    stack.callback(setattr, portal, "is_reachable", True)
                self.drop()
            elif how == "held":
                stack.enter_context(self.hold(scsi.ANY, count=None))
                self.loop.call_soon_threadsafe(self.in_service.clear)
                stack.callback(self.loop.call_soon_threadsafe, self.in_service.set)
            else:
                assert how == "not-ready"
                served = scsi.INQUIRY | scsi.REPORT_LUNS
                stack.enter_context(self.answer(scsi.NOT_READY, scsi.ANY - served))
            yield

    def close(self) -> None:
        async def finish() -> None:
            for listener in self._listeners:
                listener.close()
            while others := asyncio.all_tasks() - {asyncio.current_task()}:
                for session in list(self.all_sessions):
                    session.drop()
                await asyncio.wait(others, timeout=0.01)

        self._run(finish())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()

    # The rest is for the sessions and portals.

    def each_session(self, change: Callable[[Session], None]) -> None:
        async def apply() -> None:
            for session in list(self.all_sessions):
                change(session)

        self._run(apply())

    def reinstated_by(self, session: Session) -> list[Session]:
        same = [each for each in self.all_sessions if each.login and each.nexus == session.nexus]
        return same if self.reinstates else []

    def has_room_for(self, session: Session) -> bool:
        staying = {each for each in self.all_sessions if each.is_admitted and each.is_connected}
        staying -= set(self.reinstated_by(session))
        return self.session_limit is None or len(staying) < self.session_limit

    def upstream_isid(self, session: Session) -> bytes:
        """The real target must take two sessions for one only if this array does."""
        fresh = b"\x80" + os.urandom(5)
        return self._isids.setdefault(session.nexus, fresh) if self.reinstates else fresh

    def behind(self, lun: int) -> int:
        return self._swapped.get(lun, lun)

    async def execute(self, session: Session, command: Command) -> Answer:
        async def proceed(faults: Sequence[Fault], command: Command) -> Answer:
            for index, fault in enumerate(faults):
                if fault.takes(command):
                    rest = functools.partial(proceed, faults[index + 1 :])
                    return await fault.action(command, rest)
            return await self._on_device(session, command)

        return await proceed(session.portal.faults + self.faults, command)

    async def _on_device(self, session: Session, command: Command) -> Answer:
        if (device := self.behind(command.lun)) == command.lun:
            return await session.backend.execute(command)
        # The real target would give the swap away, by the unit attention for a first command.
        while (command.session, device) not in self._greeted:
            answer = await session.backend.execute(Command(bytes(6), device))
            if answer.code[:1] != (scsi.UNIT_ATTENTION,):
                self._greeted.add((command.session, device))
        return await session.backend.execute(dataclasses.replace(command, lun=device))

    def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    async def _listen(self, portal: Portal) -> asyncio.Server:
        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            if not portal.is_reachable:
                return Link(reader, writer).reset()
            self.all_sessions.append(session := Session(portal, Link(reader, writer)))
            try:
                await session.serve()
            finally:
                self.all_sessions.remove(session)

        return await asyncio.start_server(serve, "127.0.0.1", portal.port, limit=1 << 20)
