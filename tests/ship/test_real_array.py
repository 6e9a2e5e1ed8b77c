"""The steps of docs/real-array.md that need no hands, on a software target with two portals."""

import os
import re

import pytest

from harness.paths import BIN, GiB
from harness.process import PATIENCE, run
from ship.pages import example

PAGE = "real-array.md"


def settings(target, host):
    return {
        "PATH": f"{BIN}:{os.environ['PATH']}",
        "LUN": str(target.luns[0]),
        "PORTAL": target.portals[1],
        "INITIATOR": f"iqn.2026-01.test.lab:{host}",
        "HOST": host,
    }


@pytest.mark.parametrize("kind, locking", [("istgt", "ats"), ("tgt", "reserve")])
def test_an_array_qualifies_and_its_hosts_compete(lab, kind, locking):
    target = lab.target(kind, [GiB], portals=2)

    def typed(mark):
        environment = os.environ | settings(target, "kvm1")
        return run("bash", "-c", example(PAGE, mark), env=environment).stdout

    assert "The array is qualified" in typed("vmfsctl qualify")
    assert re.search(f"locking: +{locking}", typed("vmfsctl format"))
    race = example(PAGE, "vmfsctl create")
    hosts = [lab.spawn("sh", "-c", race, env=settings(target, host)) for host in ("kvm1", "kvm2")]
    assert [host.wait(5 * PATIENCE) for host in hosts] == [0, 0]
    assert int(typed("vmfsctl ls").split()[0]) == 100
