import pytest

from harness.volume import Volume


@pytest.fixture
def volume(lun):
    """A new volume on each kind of LUN. It must be sound when the test is over."""
    made = Volume.format(lun)
    yield made
    made.check()


@pytest.fixture
def file_volume(lab):
    """For what does not depend on the kind of LUN."""
    return Volume.format(lab.lun("file"))
