"""Runs programs. A bare name means the program in build/bin if there is one, else PATH's.

    run("qemu-img", "info", url).stdout
    run_json("vmfsctl", "info", "--json", lun)["locking"]
    assert "not formatted" in run_failing("vmfsctl", "info", lun)
    wait_for(lambda: path.exists(), "the trace file")
"""

import contextlib
import json
import os
import random
import shlex
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Callable, Mapping, Optional, Sequence, TypeVar

from .paths import BIN

T = TypeVar("T")

# The default bound on every wait. It only has to catch a hang, so it suits a loaded machine.
# VMFS_PATIENCE sets other seconds.
PATIENCE = float(os.environ.get("VMFS_PATIENCE", 120))

# The kernel signals a child when the thread that made it ends, so one lasting thread makes all.
_parent_thread = ThreadPoolExecutor(1)
_port_claims: list[socket.socket] = []


class HarnessError(AssertionError):
    """A program did not do what the caller relied on."""


def command_line(words: Sequence[object]) -> list[str]:
    program, *arguments = map(str, words)
    if "/" not in program and (BIN / program).exists():
        program = str(BIN / program)
    return [program, *arguments]


def run(
    *words: object, check: bool = True, timeout: float = PATIENCE, **popen: Any
) -> "subprocess.CompletedProcess[str]":
    """Runs to the end. Death by a signal is an error even with check=False."""
    argv = command_line(words)
    if "input" not in popen:
        popen.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run(
        argv, capture_output=True, encoding="utf-8", errors="replace", timeout=timeout, **popen
    )
    if done.returncode < 0 or (check and done.returncode != 0):
        raise HarnessError(
            f"{shlex.join(argv)} exited with {done.returncode}\n{done.stdout}{done.stderr}"
        )
    return done


def run_json(*words: object, **options: Any) -> Any:
    return json.loads(run(*words, **options).stdout)


def run_failing(*words: object, **options: Any) -> str:
    """Runs a command that must fail without crashing, and returns all that it printed."""
    done = run(*words, check=False, **options)
    if done.returncode == 0:
        raise HarnessError(f"{shlex.join(done.args)} should have failed\n{done.stdout}")
    return done.stdout + done.stderr


def wait_for(
    probe: Callable[[], Optional[T]], what: str, timeout: float = PATIENCE, interval: float = 0.02
) -> T:
    """Returns the first true value of probe()."""
    deadline = time.monotonic() + timeout
    while not (value := probe()):
        if time.monotonic() > deadline:
            raise HarnessError(f"gave up after {timeout:g} s of waiting for {what}")
        time.sleep(interval)
    return value


def free_port() -> int:
    """A loopback TCP port that stays ours while its server is down.

    It is below the kernel's ephemeral range, and an abstract socket claims it against other labs.
    """
    for port in random.SystemRandom().sample(range(10000, 30000), 200):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0vmfs-cluster-lab-port-{port}")
            with socket.socket() as trial:
                trial.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
            continue
        _port_claims.append(claim)
        del _port_claims[:-200]
        return port
    raise HarnessError("found no free port")


class Process:
    """A program in the background, with its output in `log`. It cannot outlive this process."""

    def __init__(
        self, words: Sequence[object], log: Path, env: Optional[Mapping[str, str]] = None
    ) -> None:
        self.argv = command_line(words)
        self.log = log
        with log.open("ab") as output:
            self._popen = _parent_thread.submit(
                lambda: subprocess.Popen(
                    ["setpriv", "--pdeathsig", "KILL", *self.argv],
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    env={**os.environ, **(env or {})},
                    start_new_session=True,
                )
            ).result()
        self.pid = self._popen.pid

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def status(self) -> Optional[int]:
        """None while it runs; minus the signal's number if one ended it."""
        return self._popen.poll()

    def require_running(self) -> None:
        if (status := self.status()) is not None:
            raise HarnessError(f"{shlex.join(self.argv)} exited with {status}\n{self.output()}")

    def wait(self, timeout: float = PATIENCE) -> int:
        return self._popen.wait(timeout)

    def wait_for_output(self, text: str) -> None:
        wait_for(lambda: self.status() is not None or text in self.output(), repr(text))
        if text not in self.output():
            self.require_running()

    def connect(self, address: "Path | int") -> socket.socket:
        """Connects to its Unix socket or loopback port, as soon as it listens."""

        def attempt() -> Optional[socket.socket]:
            self.require_running()
            is_port = isinstance(address, int)
            link = socket.socket(socket.AF_INET if is_port else socket.AF_UNIX)
            with contextlib.suppress(FileNotFoundError, ConnectionRefusedError):
                link.connect(("127.0.0.1", address) if is_port else str(address))
                return link
            link.close()
            return None

        return wait_for(attempt, f"{self.argv[0]} to listen on {address}", interval=0.005)

    def freeze(self) -> None:
        """SIGSTOP. Returns once every thread has stopped."""
        self.require_running()
        self._popen.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self) -> None:
        self._popen.send_signal(signal.SIGCONT)

    def terminate(self) -> int:
        self._popen.terminate()
        return self.wait()

    def kill(self) -> None:
        """kill -9."""
        self._popen.kill()
        self.wait()
