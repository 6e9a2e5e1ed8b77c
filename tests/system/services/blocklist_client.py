"""A backup client that knows only the block list's protocol and plain iSCSI."""

import json
import subprocess
import time

from harness.process import command_line, run


class LeaseEnded(Exception):
    pass


class BlockListClient:
    def __init__(self, lab, url, *flags):
        asked = time.monotonic()
        words = command_line(["vmfsctl", "blocklist", *flags, url])
        self.server = subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        lab.enter_context(self.server)
        lab.callback(self.server.kill)
        self.list = self._answer(asked)
        self.luns = self.list["luns"]

    def _answer(self, asked):
        answer = json.loads(self.server.stdout.readline() or '{"void": true}')
        if answer.get("void"):
            raise LeaseEnded(answer.get("error"))
        self.valid_until = asked + answer["lease-ms"] / 1000
        return answer

    def ask(self, request):
        asked = time.monotonic()
        print(request, file=self.server.stdin, flush=True)
        return self._answer(asked)

    def release(self):
        self.server.communicate("release\n")
        assert self.server.returncode == 0

    def _copy(self, source, destination):
        if time.monotonic() >= self.valid_until:
            raise LeaseEnded("by the client's own clock")
        images = ["--image-opts", source, "--target-image-opts", destination]
        run("qemu-img", "convert", "-n", "-S", 0, "-t", "writeback", *images)
        # What was read counts only if the lease has lasted.
        self.ask("renew")

    def _windows(self, extent, image):
        window = f"driver=raw,size={extent['length']},offset="
        portal, target, number = self.luns[extent["lun"]]["name"].split("/")[2:]
        lun = f"file.transport=tcp,file.portal={portal},file.target={target},file.lun={number}"
        return [
            f"{window}{extent['lun-offset']},file.driver=iscsi,{lun}",
            f"{window}{extent['offset']},file.filename={image}",
        ]

    def back_up(self, image):
        with image.open("wb") as file:
            file.truncate(self.list["size"])
        for extent in self.list["extents"]:
            self._copy(*self._windows(extent, image))

    def restore(self, image, ranges):
        for offset, length in ranges:
            answer = self.ask(f"allocate {offset} {length}")
            self.luns = answer["luns"]
            for extent in answer["extents"]:
                self._copy(*reversed(self._windows(extent, image)))
