"""A relay on loopback that notes every request that initiators send to an iSCSI target.

    tap = Wiretap(lab, lun)
    run("vmfsctl", "info", tap.lun)
    tap.commands            # SCSI operation codes
    tap.other_requests      # iSCSI ones, such as DATA_OUT and TASK_MANAGEMENT
"""

import contextlib
import socket
import socketserver
import threading

from .lab import Lab
from .targets import Lun

SCSI_COMMAND = 0x01
TASK_MANAGEMENT = 0x02
DATA_OUT = 0x05
# NOP-Out, Login, Text and Logout.
SESSION_UPKEEP = {0x00, 0x03, 0x04, 0x06}


class _Connection(socketserver.BaseRequestHandler):
    server: "Wiretap"

    def handle(self) -> None:
        with socket.create_connection(("127.0.0.1", self.server.target_port)) as target:
            for link in (target, self.request):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            answers = threading.Thread(target=self.pass_answers, args=[target])
            answers.start()
            with contextlib.suppress(OSError):
                self.pass_requests(target)
            with contextlib.suppress(OSError):
                target.shutdown(socket.SHUT_RDWR)
            answers.join()

    def pass_requests(self, target: socket.socket) -> None:
        stream = self.request.makefile("rb")
        while len(header := stream.read(48)) == 48:
            kind = header[0] & 0x3F
            if kind == SCSI_COMMAND:
                self.server.commands.add(header[32])
            elif kind not in SESSION_UPKEEP:
                self.server.other_requests.add(kind)
            data_length = int.from_bytes(header[5:8], "big")
            target.sendall(header + stream.read(4 * header[4] + (data_length + 3) // 4 * 4))

    def pass_answers(self, target: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while chunk := target.recv(1 << 18):
                self.request.sendall(chunk)
            self.request.shutdown(socket.SHUT_WR)


class Wiretap(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, lab: Lab, lun: Lun) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.target_port = int(lun.portal.split(":")[1])
        self.lun = lun.through(f"127.0.0.1:{self.server_address[1]}")
        self.commands: set[int] = set()
        self.other_requests: set[int] = set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        lab.callback(self.server_close)
        lab.callback(self.shutdown)
