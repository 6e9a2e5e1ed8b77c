"""A TCP proxy on loopback that plays a failing network.

    proxy = lab.proxy(lun.portal)
    url = str(lun.through(proxy.portal))

    proxy.cut()         # resets every connection, and each new one
    proxy.stall()       # a pulled cable: nothing passes, and nobody is told
    proxy.delay(0.02)   # each way
    proxy.mend()        # ends those three

    proxy.strand()      # what today's connections send from now on stays in the network...
    proxy.deliver()     # ...until now, even if its sender has long given up

What a stall holds is lost if its sender closes the connection meanwhile, as it is when only the
sender's retransmissions could bring it. strand() is the worse case, a queue in a switch.
"""

import asyncio
import contextlib
import socket
import struct
import threading
import time
from typing import Any, Callable, Coroutine

from .process import free_port

Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class _Connection:
    def __init__(self, client: Stream, server: Stream) -> None:
        self.client, self.server = client, server
        self.stranded = False
        self.held = 0  # bytes from the client that the server has yet to get
        self.closed = asyncio.Event()


def _reset(writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError):
        link = writer.get_extra_info("socket")
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


class Proxy:
    def __init__(self, upstream: str) -> None:
        host, port = upstream.split(":")
        assert host == "127.0.0.1"
        self._upstream_port = int(port)
        self._cut = self._stalled = False
        self._delay = 0.0
        self._connections: set[_Connection] = set()
        self._changed = asyncio.Event()
        self.sent = 0  # bytes that have reached the server
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        own_port = free_port()
        self.portal = f"127.0.0.1:{own_port}"
        self._listener = self._run(asyncio.start_server(self._serve, "127.0.0.1", own_port))

    def cut(self) -> None:
        self._cut = True
        self._each(lambda connection: connection.closed.set())

    def stall(self) -> None:
        self._stalled = True
        self._each(lambda connection: None)

    def delay(self, seconds: float) -> None:
        self._delay = seconds

    def mend(self) -> None:
        self._cut, self._stalled, self._delay = False, False, 0.0
        self._each(lambda connection: None)

    def strand(self) -> None:
        self._each(lambda connection: setattr(connection, "stranded", True))

    def deliver(self) -> None:
        self._each(lambda connection: setattr(connection, "stranded", False))

    def held(self) -> int:
        """How many bytes are on their way to the server."""
        return sum(connection.held for connection in list(self._connections))

    def idle(self) -> bool:
        """Whether every connection has ended."""
        return not self._connections

    def close(self) -> None:
        async def finish() -> None:
            self._listener.close()
            while others := asyncio.all_tasks() - {asyncio.current_task()}:
                for connection in self._connections:
                    connection.closed.set()
                await asyncio.wait(others, timeout=0.01)

        self.cut()
        self._run(finish())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _each(self, change: Callable[[_Connection], None]) -> None:
        """Returns once the proxy's thread has made the change and acts on all earlier ones."""

        async def apply() -> None:
            for connection in self._connections:
                change(connection)
            self._changed.set()
            self._changed.clear()

        self._run(apply())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # A real server would not hear of it yet, and LIO lets a silent login hold up all others.
        while self._stalled and not self._cut:
            await self._changed.wait()
        if self._cut or reader.exception():
            _reset(writer)
            return
        try:
            server = await asyncio.open_connection("127.0.0.1", self._upstream_port)
        except OSError:
            _reset(writer)
            return
        connection = _Connection((reader, writer), server)
        self._connections.add(connection)
        tasks = []
        if not self._cut:
            for outbound in (True, False):
                queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()
                tasks.append(asyncio.create_task(self._take(connection, outbound, queue)))
                tasks.append(asyncio.create_task(self._give(connection, outbound, queue)))
            await connection.closed.wait()
        for task in tasks:
            task.cancel()
        self._connections.remove(connection)
        _reset(writer)
        _reset(server[1])

    async def _take(
        self, connection: _Connection, outbound: bool, queue: "asyncio.Queue[tuple[float, bytes]]"
    ) -> None:
        reader = (connection.client if outbound else connection.server)[0]
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 20):
                connection.held += len(data) * outbound
                queue.put_nowait((time.monotonic() + self._delay, data))
        if outbound and self._stalled and not connection.stranded:
            while not queue.empty():
                queue.get_nowait()
        # The end of a stranded stream leaves the server time to carry out what came before it.
        queue.put_nowait((-1.0 if connection.stranded else 0.0, b""))
        self._changed.set()
        self._changed.clear()

    async def _give(
        self, connection: _Connection, outbound: bool, queue: "asyncio.Queue[tuple[float, bytes]]"
    ) -> None:
        source, sink = connection.client[0], connection.server[1]
        if not outbound:
            source, sink = connection.server[0], connection.client[1]
        while True:
            due, data = await queue.get()
            if (wait := due - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            abandoned = False
            while self._stalled or connection.stranded:
                await self._changed.wait()
                gone = source.at_eof() or source.exception() is not None
                abandoned |= outbound and gone and self._stalled and not connection.stranded
            if abandoned or not data:
                await asyncio.sleep(1.0 if due < 0 else 0)
                connection.closed.set()
                return
            if not sink.is_closing():
                sink.write(data)
            connection.held -= len(data) * outbound
            self.sent += len(data) * outbound
