"""What each page of a disk may hold, given what was written, flushed, and given up on."""

import itertools
import struct
from collections import defaultdict

from harness.paths import KiB
from harness.process import HarnessError

PAGE = 4 * KiB
SECTOR = 512
ZEROS = 0  # the version of a page that was never written, or was zeroed

_STAMP = struct.Struct("<IIQ")


class Model:
    def __init__(self, tag: int) -> None:
        self._tag = tag  # tells this disk's bytes from another's
        self._versions = itertools.count(1)
        self._readable: dict[int, set[int]] = defaultdict(lambda: {ZEROS})
        self._unflushed: dict[int, set[int]] = {}  # what a crash may bring back

    def new_version(self) -> int:
        return next(self._versions)

    def content(self, page: int, version: int) -> bytes:
        if version == ZEROS:
            return bytes(PAGE)
        return _STAMP.pack(self._tag, page, version) * (PAGE // _STAMP.size)

    def is_in(self, data: bytes) -> bool:
        """Whether these bytes begin with a page of this disk."""
        stamp = data[: _STAMP.size]
        is_page = data[:PAGE] == stamp * (PAGE // _STAMP.size)
        return len(data) >= PAGE and is_page and _STAMP.unpack(stamp)[0] == self._tag

    def sent(self, pages: range, version: int) -> None:
        for page in pages:
            self._unflushed.setdefault(page, set()).update(self._readable[page])
            self._readable[page].add(version)

    def acknowledged(self, pages: range, version: int) -> None:
        for page in pages:
            self._readable[page] = {version}

    def flushed(self) -> None:
        self._unflushed.clear()

    def writer_lost(self) -> None:
        for page, versions in self._unflushed.items():
            self._readable[page] |= versions
        self._unflushed.clear()

    def check(self, pages: range, data: bytes) -> None:
        """Whatever a page is found to hold, it must go on holding: no write may land later."""
        for index, page in enumerate(pages):
            found = data[index * PAGE : (index + 1) * PAGE]
            whole = {v for v in self._readable[page] if found == self.content(page, v)}
            self._readable[page] = whole or self._versions_in_torn(page, found)

    def _versions_in_torn(self, page: int, found: bytes) -> set[int]:
        allowed = {self.content(page, v)[:SECTOR]: v for v in self._readable[page]}
        sectors = [bytes(found[at : at + SECTOR]) for at in range(0, PAGE, SECTOR)]
        for sector in sectors:
            if sector not in allowed:
                raise HarnessError(
                    f"disk {self._tag}, page {page} should hold a version in "
                    f"{sorted(allowed.values())}, and holds (disk, page, version) "
                    f"{_STAMP.unpack_from(sector)}"
                )
        return {allowed[sector] for sector in sectors}
