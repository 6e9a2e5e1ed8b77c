import os

from harness.paths import ROOT
from harness.process import PATIENCE, run


def test_the_demo_succeeds_and_leaves_no_files(lab):
    scratch = lab.new_folder("tmp")
    environment = os.environ | {"NO_SETUP": "1", "TMPDIR": str(scratch)}
    output = run(ROOT / "scripts/demo", env=environment, timeout=5 * PATIENCE).stdout
    assert "I/O length" in output and output.endswith(" writes survived.\n")
    assert list(scratch.iterdir()) == []
