"""A QMP client. Underscores in keyword arguments become dashes; a dict is sent as it is.

    qmp("block_resize", node_name="disk", size=GiB)
    qmp("blockdev-add", {"driver": "null-co", "node-name": "n"})
    qmp.event("BLOCK_JOB_READY", device="job")
    qmp.hmp("info block")
"""

import json
import socket
import time
from typing import Any, Optional

from .process import PATIENCE, HarnessError

Json = dict[str, Any]


class QmpError(HarnessError):
    """QEMU refused a command. The text is QEMU's."""


def dashed(keywords: Json) -> Json:
    return {key.replace("_", "-"): value for key, value in keywords.items()}


class LineReader:
    """Lines from a socket. A timeout loses nothing."""

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self._pending = b""

    def read(self, deadline: float) -> bytes:
        while b"\n" not in self._pending:
            self.link.settimeout(max(deadline - time.monotonic(), 0.001))
            chunk = self.link.recv(1 << 16)
            if not chunk:
                raise ConnectionResetError("QEMU closed the connection")
            self._pending += chunk
        line, self._pending = self._pending.split(b"\n", 1)
        return line

    def move_to(self, link: socket.socket) -> None:
        """Keeps what the old socket has delivered, and goes on with the new one."""
        self.link.setblocking(False)
        try:
            while chunk := self.link.recv(1 << 16):
                self._pending += chunk
        except (BlockingIOError, ConnectionResetError):
            pass
        self.link = link


class Qmp:
    def __init__(self, link: socket.socket) -> None:
        self._lines = LineReader(link)
        self.events: list[Json] = []  # received, and not yet taken by event()
        self("qmp_capabilities")

    def __call__(self, command: str, arguments: Optional[Json] = None, /, **keywords: Any) -> Any:
        request = {"execute": command, "arguments": {**(arguments or {}), **dashed(keywords)}}
        self._lines.link.settimeout(PATIENCE)
        self._lines.link.sendall(json.dumps(request).encode())
        deadline = time.monotonic() + PATIENCE
        while True:
            message = self._receive(deadline, f"the reply to {command}")
            if "return" in message:
                return message["return"]
            if "error" in message:
                raise QmpError(message["error"]["desc"])

    def hmp(self, line: str) -> str:
        return str(self("human-monitor-command", command_line=line)).replace("\r\n", "\n")

    def event(self, name: str, /, timeout: float = PATIENCE, **data: Any) -> Json:
        """Takes the oldest event of this name whose data has these values, or waits for one."""
        deadline = time.monotonic() + timeout
        wanted = dashed(data).items()
        while True:
            for event in self.events:
                if event["event"] == name and wanted <= event.get("data", {}).items():
                    self.events.remove(event)
                    return event
            self._receive(deadline, f"the event {name} {data}")

    def seen(self, name: str) -> list[Json]:
        """The data of each event of this name that was sent so far and not taken."""
        self("query-version")
        return [event.get("data", {}) for event in self.events if event["event"] == name]

    def close(self) -> None:
        self._lines.link.close()

    def _receive(self, deadline: float, what: str) -> Json:
        try:
            message: Json = json.loads(self._lines.read(deadline))
        except TimeoutError:
            raise HarnessError(f"gave up waiting for {what}; last: {self.events[-5:]}") from None
        if "event" in message:
            self.events.append(message)
        return message
