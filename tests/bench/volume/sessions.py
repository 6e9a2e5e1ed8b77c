"""What sessions cost an array, and what logins cost a VM. VMFS_BIN chooses the programs."""

import contextlib
import time
from functools import partial
from typing import Callable

from harness.bench import Bench, benchmark
from harness.lab import Lab
from harness.paths import GiB, MiB
from harness.process import Process, wait_for
from harness.qemu import Monitored, blockdev, migrate
from harness.qmp import Json
from harness.targets import Istgt, Target
from harness.volume import Volume


def as_it_ships(target: Target) -> None:
    """Restarts it. istgt then takes one login a second."""
    if isinstance(target, Istgt):
        target.quick_logins = False
    target.restart()


def at_rest(bench: Bench, kind: str) -> None:
    """One VM with four portals, after its first write."""
    array = bench.lab.array(bench.lab.target(kind), portals=4)
    volume = Volume.format(array.lun())
    volume.create("/disk", 64 * MiB)
    vm = bench.lab.qemu(*volume.blockdev("/disk", portals=array.addresses[1:]))
    vm.io("disk", "write -f 0 4k")
    time.sleep(volume.heartbeat_ms / 1000)
    before, seconds = array.commands.total(), 6 if bench.quick else 30
    time.sleep(seconds)
    bench.report("sessions", "sessions", [len(array.sessions)], at_most=3 if kind == "tgt" else 2)
    bench.report("idle commands", "a second", [(array.commands.total() - before) / seconds])


for _kind in ("istgt", "tgt"):
    benchmark(f"volume/sessions/at-rest/{_kind}")(partial(at_rest, kind=_kind))


def milliseconds(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return 1000 * (time.monotonic() - start)


def open_and_migrate(lab: Lab, options: Json) -> dict[str, float]:
    read = "read -P 1 0 4k"
    vm = lab.qemu()
    times = {"opening": milliseconds(lambda: vm.qmp("blockdev-add", options))}
    times["first request"] = milliseconds(lambda: vm.io("disk", read))
    times["opening and first request"] = sum(times.values())
    vm.arguments += blockdev(options)
    destination = vm.successor()

    def move() -> None:
        migrate(vm, destination)
        destination.io("disk", read)

    times["migration and first request"] = milliseconds(move)
    for each in (vm, destination):
        each.quit()
    return times


@benchmark("volume/sessions/first-request")
def first_request(bench: Bench) -> None:
    """On istgt as it ships. A migration's time begins when its destination has started."""
    target = bench.lab.target("istgt", [256 * MiB] * 2)
    volume, raw = Volume.format(target.luns[0]), target.luns[1]
    volume.create("/disk", 64 * MiB)
    volume.io("/disk", "write -P 1 0 1M")
    with raw.backing.open("r+b") as file:
        file.write(b"\x01" * MiB)
    as_it_ships(target)
    nodes = {"ours": volume.options("/disk"), "iscsi": raw.stock_options() | {"node-name": "disk"}}
    turns: dict[str, list[dict[str, float]]] = {side: [] for side in nodes}

    def turn(side: str) -> float:
        turns[side].append(open_and_migrate(bench.lab, nodes[side]))
        return 0

    bench.sample({side: partial(turn, side) for side in nodes}, 1 if bench.quick else 5)
    for title in turns["ours"][0]:
        bench.ratio(title, "ms", {side: [each[title] for each in turns[side]] for side in turns})


class Openers(contextlib.ExitStack):
    """A process that tries to write one member's file, then one that tries the next, and so on."""

    def __init__(self, lab: Lab, urls: list[str]) -> None:
        super().__init__()
        self._lab, self._urls, self._turn = lab, urls, 0
        self._process = self._start()
        self.callback(lambda: self._process.kill())

    def keep_trying(self) -> None:
        if self._process.status() is not None:
            self._turn += 1
            self._process = self._start()

    def _start(self) -> Process:
        url = self._urls[self._turn % len(self._urls)]
        return self._lab.spawn("qemu-io", "-f", "raw", "-c", "write 0 4k", url)


def restart(bench: Bench, kind: str) -> None:
    """The target is away for longer than a lease. Times run from its return."""
    lab, count = bench.lab, 8 if bench.quick else 50
    longest = 40 if bench.quick else 170
    target = lab.target(kind, [4 * GiB])
    direct, array = Volume.format(target.luns[0]), lab.array(target)
    # istgt turns connections away while it has a queue. The proxy would take them, and hide that.
    volume = direct if kind == "istgt" else direct.through(array.addresses[0])
    paths = [f"/disk{number}" for number in range(count)]

    def start(path: str) -> Monitored:
        direct.create(path, 16 * MiB)
        name = f"iqn.2026-01.test.lab:{path[1:]}"
        return lab.storage_daemon(*volume.blockdev(path, initiator_name=name))

    members = [start(path) for path in paths]
    with Openers(lab, [volume.url(path) for path in paths]) as openers:
        target.stop()
        for member in members:
            member.qmp.event("VMFS_CLUSTER_LEASE", state="fenced")
        before = len(array.logins)
        as_it_ships(target)
        back = time.monotonic()
        states: dict[Monitored, str] = {}

        def all_have_settled() -> bool:
            openers.keep_trying()
            for member in members:
                for event in member.qmp.seen("VMFS_CLUSTER_LEASE"):
                    states[member] = event["state"]
            settled = sum(state in ("live", "stale") for state in states.values())
            return settled == count or time.monotonic() > back + longest

        wait_for(all_have_settled, "the members", timeout=2 * longest, interval=0.2)
        seconds = time.monotonic() - back

    ends = list(states.values())
    bench.report(f"until all {count} are live or evicted", "s", [seconds])
    bench.report("live by then", "members", [ends.count("live")], at_least=count)
    bench.report("evicted", "members", [ends.count("stale")], at_most=0)
    if volume is direct:
        return
    logins = [each for each in array.logins[before:] if ":disk" in each.name]
    firsts = list({each.name: each.time - back for each in reversed(logins)}.values())
    bench.report("logins by then", "logins", [len(logins)])
    bench.report("from the first member's login to the last's", "s", [max(firsts) - min(firsts)])
    busiest = max(sum(0 <= b.time - a.time < 0.1 for b in logins) for a in logins)
    bench.report("most logins in 100 ms", "logins", [busiest])


for _kind in ("tgt", "istgt"):
    benchmark(f"volume/sessions/restart/{_kind}")(partial(restart, kind=_kind))
