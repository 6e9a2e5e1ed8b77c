"""The steps of docs/real-array.md that need no hands, on a software target with two portals."""

import os
import re

from harness.paths import BIN, GiB
from harness.process import PATIENCE, run
from ship.pages import example

PAGE = "real-array.md"


def settings(lun, host):
    return {
        "PATH": f"{BIN}:{os.environ['PATH']}",
        "LUN": str(lun),
        "INITIATOR": f"iqn.2026-01.test.lab:{host}",
        "HOST": host,
    }


def typed(mark, lun, check=True):
    environment = os.environ | settings(lun, "kvm1")
    return run("bash", "-c", example(PAGE, mark), env=environment, check=check).stdout


def test_an_array_with_compare_and_write_qualifies(lab):
    target = lab.target("istgt", [GiB], portals=2)
    first, second = (target.luns[0].through(portal) for portal in target.portals)
    assert "Designator" in typed("iscsi-inq", first)
    conformance = typed("iscsi-test-cu", first, check=False)
    assert len(re.findall(r"Test: (Simple|Miscompare)", conformance)) == 2
    assert "[SKIPPED] COMPAREANDWRITE" not in conformance
    for failure in re.findall(r"\[FAILED\].*", conformance):
        assert "should have failed with ILLEGAL_REQUEST" in failure
    assert re.search(r"locking: +ats", typed("vmfsctl format", first))

    race = example(PAGE, "vmfsctl create")
    hosts = [
        lab.spawn("sh", "-c", race, env=settings(lun, host))
        for lun, host in ((first, "kvm1"), (second, "kvm2"))
    ]
    assert [host.wait(5 * PATIENCE) for host in hosts] == [0, 0]
    assert int(typed("vmfsctl ls", first)) == 100
    typed("vmfsctl check", second)


def test_an_array_without_it_shows_that(lab):
    lun = lab.lun("tgt")
    assert "[SKIPPED] COMPAREANDWRITE" in typed("iscsi-test-cu", lun)
    assert re.search(r"locking: +reserve", typed("vmfsctl format", lun))
