"""Fixtures for every system test. tests/harness is the manual of what they return."""

import pytest

from harness.lab import Lab
from harness.paths import SHARED


@pytest.fixture
def lab():
    """Starts targets, QEMUs and guests, and ends them after the test."""
    with Lab() as made:
        yield made


@pytest.fixture(scope="module")
def module_lab():
    """A lab for what the tests of one file share, such as a booted guest."""
    with Lab() as made:
        yield made


@pytest.fixture(params=["istgt", "tgt", "file"])
def lun(request, lab):
    """A blank LUN of 256 MiB. The test runs once for each kind."""
    return lab.lun(request.param)


@pytest.fixture(scope="session")
def shared():
    """The folder of real samples beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip(f"NOT RUN: it needs the samples in {SHARED}")
    return SHARED


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed:
        for value in getattr(item, "funcargs", {}).values():
            if isinstance(value, Lab):
                report.sections.append(("what the lab's processes printed", value.logs()))
