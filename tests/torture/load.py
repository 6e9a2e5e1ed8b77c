"""Random writes, zeroings, flushes and reads on an NBD export, all checked against a Model."""

import random
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Optional

import nbd  # type: ignore[import]

from harness.paths import GiB, MiB
from harness.process import PATIENCE, HarnessError, wait_for

from .model import PAGE, ZEROS, Model

# The load keeps to regions that lie far apart, so that it needs many pointer blocks and few bytes.
DISK_SIZE = 64 * GiB
REGION_PAGES = MiB // PAGE
REGIONS = [
    range(first, first + REGION_PAGES) for first in range(0, DISK_SIZE // PAGE, 4 * GiB // PAGE)
]
DEPTH = 8


class Load:
    """One connection. Between start() and stop(), a thread of its own makes the requests."""

    def __init__(self, url: str, model: Model, seed: int) -> None:
        self._model, self._random = model, random.Random(seed)
        self._disk = nbd.NBD()
        self._disk.connect_uri(url)
        self._stopping = threading.Event()
        self._thread = ThreadPoolExecutor(1)
        self._running: Optional[Future[None]] = None
        self.batches = 0

    def start(self, rest: float = 0) -> None:
        """`rest` is the pause between two batches, in seconds."""
        self._stopping.clear()
        self._running = self._thread.submit(self._work, rest)

    def advance(self, batches: int = 3) -> None:
        """Waits for more I/O to succeed."""
        assert self._running is not None
        goal, running = self.batches + batches, self._running
        wait_for(lambda: self.batches >= goal or running.done(), "I/O to go on", interval=0.005)
        if running.done():
            running.result()

    def stop(self) -> None:
        """Lets what is in flight finish, and flushes nothing. Any error so far is raised."""
        self._stopping.set()
        if self._running:
            self._running.result(PATIENCE)

    def wait_for_error(self) -> None:
        """For a writer that is dead or stale: the load must end with an I/O error."""
        assert self._running is not None
        try:
            self._running.result(PATIENCE)
        except nbd.Error:
            self._running = None

    def disown(self) -> None:
        """Somebody else writes the disk from now on. The load goes on, and is not checked."""
        self._model.writer_lost()
        self._model = _Unchecked(tag=0xBAD)

    def verify(self) -> None:
        for region in REGIONS:
            self._read(region)

    def refuses_io(self) -> bool:
        for request, what in ((self._disk.pwrite, b"?" * PAGE), (self._disk.pread, PAGE)):
            try:
                request(what, 0)
                return False
            except nbd.Error:
                pass
        return True

    def close(self) -> None:
        self._stopping.set()
        self._thread.shutdown(wait=False)

    def _read(self, pages: range) -> None:
        model = self._model
        model.check(pages, self._disk.pread(len(pages) * PAGE, pages[0] * PAGE))

    def _some_pages(self, region: range) -> range:
        count = self._random.choice([1, 1, 1, 2, 16, 40])
        first = self._random.randrange(len(region) - count + 1)
        return region[first : first + count]

    def _work(self, rest: float) -> None:
        while not self._stopping.wait(rest):
            self._write_batch()
            if self._random.random() < 0.3:
                self._disk.flush()
                self._model.flushed()
            self._read(self._some_pages(self._random.choice(REGIONS)))
            self.batches += 1

    def _write_batch(self) -> None:
        """Each request has a region to itself, so their order does not matter."""
        in_flight = {}
        for region in self._random.sample(REGIONS, DEPTH):
            chance = self._random.random()
            pages = region if chance < 0.03 else self._some_pages(region)
            version = ZEROS if chance < 0.08 else self._model.new_version()
            self._model.sent(pages, version)
            if version == ZEROS:
                cookie = self._disk.aio_zero(len(pages) * PAGE, pages[0] * PAGE)
            else:
                data = bytearray().join(self._model.content(page, version) for page in pages)
                cookie = self._disk.aio_pwrite(nbd.Buffer.from_bytearray(data), pages[0] * PAGE)
            in_flight[cookie] = (pages, version)
        deadline = time.monotonic() + PATIENCE
        for cookie, (pages, version) in in_flight.items():
            while not self._disk.aio_command_completed(cookie):
                self._disk.poll(1000)
                if time.monotonic() > deadline:
                    raise HarnessError(f"a write has hung for {PATIENCE:g} s")
            self._model.acknowledged(pages, version)


class _Unchecked(Model):
    def check(self, pages: range, data: bytes) -> None:
        pass
