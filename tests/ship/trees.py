"""Where scripts/setup left QEMU. That is outside the checkout if its path has a space in it."""

from pathlib import Path

from harness.paths import BUILD


def qemu_build() -> Path:
    return (BUILD / "bin/qemu-img").resolve(strict=True).parent


def qemu_source() -> Path:
    """With our patches applied."""
    return qemu_build().parent / "src"


def qemu_originals() -> Path:
    """The files that our patches change, as QEMU released them."""
    return qemu_build().parent / "originals"
