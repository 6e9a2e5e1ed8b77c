"""The failures. Each round begins and ends with one host that writes the disk without errors.

A bystander writes another file of the volume all the while, and must never see an error.
"""

import contextlib
import random
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Callable

from harness import scsi
from harness.array import Portal
from harness.lab import Lab
from harness.paths import MiB
from harness.process import HarnessError, run, wait_for
from harness.qemu import finish_migration, start_migration, wait_for_migration
from harness.scsi import Command
from harness.volume import Volume, wait_for_lease

from .host import Host
from .load import DISK_SIZE
from .model import Model

DISK = "/victim/disk"
OTHER_DISK = "/bystander/disk"


class Torture:
    def __init__(self, lab: Lab, kind: str, seed: int, heartbeat_ms: int) -> None:
        self.lab, self.random = lab, random.Random(seed)
        self.target = lab.target(kind, [512 * MiB, 512 * MiB], portals=2)
        self.array = lab.array(self.target)
        self.array_fences = kind == "lio" and seed % 2 == 1
        fencing = ["--fencing", "array"] if self.array_fences else []
        self.volume = Volume.format(self.target.luns[0], *fencing, heartbeat_ms=heartbeat_ms)
        self.empty_bytes = self.volume.free_bytes()
        for path in (DISK, OTHER_DISK):
            self.volume.create(path, DISK_SIZE)
        self.model = Model(tag=1)
        self.bystander = self.new_host(OTHER_DISK)
        self.bystander.attach(Model(tag=2), self.random.getrandbits(32)).start(rest=0.05)
        self.host = self.adopt(self.new_host())

    def play(self, name: str) -> None:
        self.pause(0.1)
        ROUNDS[name](self)
        self.advance()
        self.host.load.stop()
        self.host.load.verify()
        self.volume.check()
        self.host.load.start()

    def finish(self) -> None:
        """Once all have left and the files are gone, the volume is sound and nothing is lost."""
        for host in (self.host, self.bystander):
            host.load.stop()
            host.load.verify()
            host.vm.quit()
        run("vmfsctl", "recover", self.volume.lun)
        self.volume.check()
        for folder in ("/victim", "/bystander"):
            run("vmfsctl", "rm", "-r", self.volume.url(folder))
        if (lost := self.empty_bytes - self.volume.free_bytes()) != 0:
            raise HarnessError(f"{lost} bytes did not come back")

    def new_host(self, path: str = DISK, incoming: bool = False) -> Host:
        return Host(self.lab, self.volume, self.array, path, incoming)

    def pause(self, most: float) -> None:
        time.sleep(self.random.uniform(0, most))

    def adopt(self, host: Host) -> Host:
        """Checks all that `host` reads, and has it go on writing."""
        load = host.attach(self.model, self.random.getrandbits(32))
        load.verify()
        load.start()
        load.advance()
        self.host = host
        return host

    def advance(self) -> None:
        for host in (self.host, self.bystander):
            host.load.advance()

    def carrier(self) -> Portal:
        """The portal that the host's writes take."""
        with self.array.watch(lambda command: self.model.is_in(command.data)) as seen:
            return self.array.portals[seen.wait().portal]

    def kill_host(self) -> None:
        self.host.vm.kill()
        self.host.load.wait_for_error()
        self.host.close()
        self.model.writer_lost()

    def take_over(self) -> None:
        self.adopt(self.new_host())

    def supplant(self, wake: Callable[[], None]) -> None:
        """Takes the disk from a host that cannot renew, and then lets that host go on."""
        old = self.host
        new = self.new_host()
        old.load.disown()
        self.adopt(new)
        wake()
        old.load.wait_for_error()
        wait_for_lease(old.vm, "stale")
        if not old.load.refuses_io():
            raise HarnessError("a stale member went on with I/O")
        old.close()


ROUNDS: dict[str, Callable[[Torture], None]] = {}


def a_round(function: Callable[[Torture], None]) -> Callable[[Torture], None]:
    ROUNDS[function.__name__.replace("_", "-")] = function
    return function


@a_round
def kill(torture: Torture) -> None:
    torture.kill_host()
    torture.take_over()


@a_round
def kill_during_takeover(torture: Torture) -> None:
    torture.kill_host()
    first = torture.lab.spawn("qemu-io", "-f", "raw", "-c", "sleep 60000", torture.volume.url(DISK))
    time.sleep(torture.volume.takeover_seconds)
    torture.pause(0.1)
    first.kill()
    torture.take_over()


@a_round
def freeze(torture: Torture) -> None:
    torture.host.vm.process.freeze()
    torture.pause(2 * torture.volume.fence_seconds)
    torture.host.vm.process.thaw()


@a_round
def freeze_and_takeover(torture: Torture) -> None:
    process = torture.host.vm.process
    process.freeze()
    torture.supplant(wake=process.thaw)


@a_round
def outage(torture: Torture) -> None:
    for path in torture.host.paths:
        torture.random.choice([path.cut, path.stall])()
    torture.pause(2 * torture.volume.fence_seconds)
    for path in torture.host.paths:
        path.mend()


@a_round
def outage_and_takeover(torture: Torture) -> None:
    """Only an array that fences can stop a write that stays in the network past the takeover."""
    paths = torture.host.paths
    for path in paths:
        if torture.array_fences:
            path.strand()
        path.stall()

    def wake() -> None:
        for path in paths:
            path.deliver()
            path.mend()

    torture.supplant(wake)


@a_round
def path_failure(torture: Torture) -> None:
    path = torture.random.choice(torture.host.paths)
    failures: list[Callable[[], None]] = [path.cut, path.stall, lambda: path.delay(0.02)]
    torture.random.choice(failures)()
    torture.host.load.advance()
    torture.pause(torture.volume.fence_seconds)
    path.mend()


@a_round
def target_restart(torture: Torture) -> None:
    torture.target.stop()
    torture.pause(torture.volume.fence_seconds)
    torture.target.start()


def _begin_migration(torture: Torture) -> Host:
    """Brings a migration to the moment at which a guest has just been stopped."""
    source = torture.host
    destination = torture.new_host(incoming=True)
    start_migration(source.vm, destination.vm, ["pause-before-switchover"])
    wait_for_migration(source.vm, "pre-switchover")
    source.load.stop()
    return destination


@a_round
def migration(torture: Torture) -> None:
    """One side loses a path or both, or the target restarts, as the disk changes hands."""
    source, destination = torture.host, _begin_migration(torture)
    paths = torture.random.choice([source, destination]).paths
    failing = torture.random.sample(paths, torture.random.randint(0, len(paths)))
    restart = torture.random.random() < 0.15
    for path in failing:
        torture.random.choice([path.cut, path.stall])()
    if restart:
        torture.target.stop()
    # The hand-over may take QEMU's big lock before the reply is sent, and keeps it while it waits
    # for the LUN. So the end of the outage must not wait for that reply.
    with ThreadPoolExecutor(1) as monitor:
        reply = monitor.submit(source.vm.qmp, "migrate-continue", state="pre-switchover")
        torture.pause(1.5 * torture.volume.fence_seconds)
        if restart:
            torture.target.start()
        for path in failing:
            path.mend()
    reply.result()
    finish_migration(source.vm, destination.vm)
    torture.adopt(destination)
    source.vm.quit()
    source.close()


@a_round
def migration_loses_destination(torture: Torture) -> None:
    source, destination = torture.host, _begin_migration(torture)
    destination.close()
    source.vm.qmp("migrate-continue", state="pre-switchover")
    # The last of the state may fit in the socket's buffer, and then the source cannot tell.
    if wait_for_migration(source.vm, "failed", "completed")["status"] == "completed":
        source.vm.qmp("cont")
    source.vm.wait_for_state("running")
    source.load.start()


@a_round
def migration_loses_both(torture: Torture) -> None:
    source, destination = torture.host, _begin_migration(torture)
    source.vm.qmp("migrate-continue", state="pre-switchover")
    torture.pause(0.03)
    source.close()
    torture.pause(0.03)
    destination.close()
    torture.model.writer_lost()
    torture.take_over()


@a_round
def held_write(torture: Torture) -> None:
    """The array keeps one of the host's writes until later ones have been flushed."""
    with torture.array.hold(lambda command: torture.model.is_in(command.data)) as held:
        command = held.wait()
        portal = torture.array.portals[command.portal]
        portal.answers_pings = False
        portal.is_reachable = torture.random.random() < 0.7
        torture.host.load.advance(30)
    wait_for(lambda: command.is_over, "the held write to be over")
    portal.answers_pings = portal.is_reachable = True


@a_round
def bad_answers(torture: Torture) -> None:
    """Some reads and writes, of metadata too, are answered and not carried out."""
    answers = [
        scsi.TARGET_FAILURE,
        scsi.NOTHING_TRANSFERRED,
        scsi.sense(scsi.RECOVERED_ERROR, 0x0C, deferred=True),
        scsi.BUSY,
        scsi.NOT_READY,
        scsi.POWER_ON,
    ]
    chance = random.Random(torture.random.getrandbits(32))

    def now_and_then(command: Command) -> bool:
        return command.opcode in scsi.READ | scsi.ANY_WRITE and chance.random() < 0.03

    with contextlib.ExitStack() as faults:
        for answer in answers:
            faults.enter_context(torture.array.answer(answer, now_and_then, count=2))
        torture.host.load.advance(20)


@a_round
def swapped_device(torture: Torture) -> None:
    """Another device is behind the LUN's number, for too short a time to count as a loss."""
    ours, other = torture.target.luns
    attention = torture.random.choice([scsi.LUNS_CHANGED, scsi.POWER_ON])
    torture.array.swap(ours, other, announce=attention)
    heartbeat = torture.volume.heartbeat_ms / 1000
    time.sleep(heartbeat)  # for what was in flight
    with torture.array.watch(scsi.ANY_WRITE | scsi.UNMAP) as strays:
        torture.pause(1.5 * heartbeat)
    torture.array.swap(ours, ours, announce=attention)
    if strays.commands:
        raise HarnessError(f"the other device was written: {strays.commands[:3]}")


@a_round
def sick_path(torture: Torture) -> None:
    """The portal that carries the host's writes passes only small packets, or refuses them."""
    portal = torture.carrier()
    if refusal := torture.random.choice([None, scsi.BUSY, scsi.NOT_READY]):
        with portal.answer(refusal):
            torture.advance()
    else:
        portal.small_packets_only = True
        torture.advance()
        portal.small_packets_only = False


@a_round
def portal_without_lun(torture: Torture) -> None:
    portal = torture.carrier()
    with torture.random.choice([portal.lack_lun, portal.be_unavailable, portal.be_offline])():
        torture.advance()
        torture.pause(torture.volume.fence_seconds)


@a_round
def controller_failover(torture: Torture) -> None:
    with torture.array.failover(torture.random.choice(["held", "not-ready", "dropped"])):
        torture.pause(2 * torture.volume.takeover_seconds)


@a_round
def full_pool(torture: Torture) -> None:
    with torture.array.fill_pool():
        torture.pause(2 * torture.volume.takeover_seconds)


@a_round
def task_set_full(torture: Torture) -> None:
    with torture.array.limit_queue(torture.random.randint(1, 4)):
        torture.host.load.advance(10)


@a_round
def pings(torture: Torture) -> None:
    torture.array.pings_amid_writes = True
    for _ in range(10):
        torture.array.ping()
        torture.host.load.advance(2)
    torture.array.pings_amid_writes = False
