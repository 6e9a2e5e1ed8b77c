"""Another host on the SAN, which uses SCSI reservations and nothing of the product's.

    with closing(Initiator(lun)) as other:
        other.reserve()
        other.release()
        with other.bursts(hold=0.002, period=0.040) as held:
            ...
        held()          # the share of that time for which it had the LUN
"""

import contextlib
import ctypes
import random
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Callable, Iterator, Optional

from .process import HarnessError, wait_for
from .targets import Lun

NORMAL_SESSION = 2


class Initiator:
    def __init__(self, lun: Lun, isid: Optional[int] = None) -> None:
        assert lun.target is not None
        self._number = lun.number
        self._iscsi = iscsi = ctypes.CDLL("libiscsi.so.7")
        iscsi.iscsi_create_context.restype = ctypes.c_void_p
        iscsi.iscsi_get_error.restype = ctypes.c_char_p
        self._context = ctypes.c_void_p(iscsi.iscsi_create_context(b"iqn.2026-01.test.lab:other"))
        iscsi.iscsi_set_targetname(self._context, lun.target.iqn.encode())
        iscsi.iscsi_set_session_type(self._context, NORMAL_SESSION)
        iscsi.iscsi_set_noautoreconnect(self._context, 1)
        if isid is not None:
            iscsi.iscsi_set_isid_random(self._context, isid, 0)
        if iscsi.iscsi_full_connect_sync(self._context, lun.portal.encode(), lun.number) != 0:
            raise HarnessError(iscsi.iscsi_get_error(self._context).decode())

    def _succeeds(self, command: str) -> bool:
        call = getattr(self._iscsi, f"iscsi_{command}_sync")
        call.restype = ctypes.POINTER(ctypes.c_int)  # a task starts with its status
        task = call(self._context, self._number)
        if not task:
            raise HarnessError(self._iscsi.iscsi_get_error(self._context).decode())
        status: int = task[0]
        self._iscsi.scsi_free_scsi_task(task)
        return status == 0

    def reserve(self) -> None:
        wait_for(lambda: self._succeeds("reserve6"), "a reservation", interval=0.001)

    def release(self) -> None:
        wait_for(lambda: self._succeeds("release6"), "a release", interval=0.001)

    def reset(self) -> None:
        if self._iscsi.iscsi_task_mgmt_lun_reset_sync(self._context, self._number) != 0:
            raise HarnessError(self._iscsi.iscsi_get_error(self._context).decode())

    @contextlib.contextmanager
    def bursts(self, hold: float, period: float) -> Iterator[Callable[[], float]]:
        """Holds the LUN for `hold` seconds of each `period` on average, at uneven times."""
        done = Event()

        def disturb() -> float:
            start, held, gaps = time.monotonic(), 0.0, random.Random(1)
            # Sleeps overshoot, so each gap is set from the share that was really held.
            while not done.is_set():
                self.reserve()
                taken = time.monotonic()
                time.sleep(hold)
                self.release()
                held += time.monotonic() - taken
                due = start + held * period / hold + gaps.uniform(-0.4, 0.4) * period
                done.wait(due - time.monotonic())
            return held / (time.monotonic() - start)

        with ThreadPoolExecutor(1) as thread:
            share = thread.submit(disturb)
            try:
                yield share.result
            finally:
                done.set()
        share.result()

    def close(self) -> None:
        self._iscsi.iscsi_destroy_context(self._context)
