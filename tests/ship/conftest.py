"""The system tests' fixtures, and the packages."""

import os

import pytest

from harness.paths import BUILD, ROOT
from harness.process import PATIENCE, run
from system.conftest import lab, module_lab, pytest_runtest_makereport  # noqa: F401


@pytest.fixture(scope="session")
def as_root():
    if os.geteuid() != 0:
        pytest.skip("NOT RUN: it needs root, for namespaces and other users")


@pytest.fixture(scope="session")
def packages():
    run(ROOT / "scripts/package", env=os.environ | {"NO_SETUP": "1"}, timeout=5 * PATIENCE)
    return sorted((BUILD / "packages").glob("*.deb"))
