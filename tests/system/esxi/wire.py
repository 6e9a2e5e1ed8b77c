"""A relay on loopback that notes every request that initiators send to an iSCSI target."""

import contextlib
import socket
import socketserver
import threading

SCSI_COMMAND = 0x01
# NOP-Out, Login, Text and Logout.
SESSION_UPKEEP = {0x00, 0x03, 0x04, 0x06}


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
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

    def pass_requests(self, target):
        stream = self.request.makefile("rb")
        while len(header := stream.read(48)) == 48:
            kind = header[0] & 0x3F
            if kind == SCSI_COMMAND:
                self.server.commands.add(header[32])
            elif kind not in SESSION_UPKEEP:
                self.server.other_requests.add(kind)
            data_length = int.from_bytes(header[5:8], "big")
            target.sendall(header + stream.read(4 * header[4] + (data_length + 3) // 4 * 4))

    def pass_answers(self, target):
        with contextlib.suppress(OSError):
            while chunk := target.recv(1 << 18):
                self.request.sendall(chunk)
            self.request.shutdown(socket.SHUT_WR)


class Wiretap(socketserver.ThreadingTCPServer):
    """`lun` is the LUN as seen through it. `commands` are SCSI operation codes, and
    `other_requests` the iSCSI ones for data and task management."""

    daemon_threads = True

    def __init__(self, lab, lun):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.target_port = int(lun.portal.split(":")[1])
        self.lun = lun.through(f"127.0.0.1:{self.server_address[1]}")
        self.commands, self.other_requests = set(), set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        lab.callback(self.server_close)
        lab.callback(self.shutdown)
