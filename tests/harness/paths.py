"""Where things are. VMFS_BIN names another folder of programs than build/bin."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
DEPS = BUILD / "deps"
BIN = Path(os.environ.get("VMFS_BIN", BUILD / "bin"))
SHARED = ROOT.parent / "shared"

KiB = 1 << 10
MiB = 1 << 20
GiB = 1 << 30


def fetched(pattern: str) -> Path:
    """The file in build/deps that matches `pattern`."""
    for path in sorted(DEPS.glob(pattern)):
        return path
    raise FileNotFoundError(f"{DEPS / pattern} is missing: run scripts/setup-lab")
