"""QEMU's own tests. scripts/iotests runs fewer, or shows them as they go."""

import os
import re

import pytest

from harness.paths import ROOT
from harness.process import run
from ship.iotests.suites import SUITES
from ship.iotests.waivers import load_waivers


@pytest.mark.parametrize("suite", SUITES)
def test_suite(suite):
    done = run(ROOT / "scripts/iotests", suite, env=os.environ | {"NO_SETUP": "1"}, timeout=None)
    assert re.search(rf"^{suite}: [1-9]\d+ passed", done.stdout, re.M)


def test_each_waiver_is_of_a_test_that_would_run():
    tests = {(name, test) for name, suite in SUITES.items() for test in suite.tests()}
    assert set(load_waivers()) <= tests
