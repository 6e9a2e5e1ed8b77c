"""Debian's vmfs-tools and vmfs6-tools read what the tests' builder makes.

Left out is what they are known to misread: double indirection; and on VMFS-6, blocks that are to be
zeroed, whatever follows a hole in a descriptor's own addresses, and all pointer-2 blocks but the
first, which maps .sbc.sf in every volume here. vmfs-tools knows no pointer-2 blocks at all.
"""

import os
import subprocess

import pytest

from harness.paths import GiB, KiB, MiB
from harness.process import run_json
from system.esxi import vmware

both_versions = pytest.mark.parametrize("version", [5, 6])


def debian(volume, version, *command):
    program = "/usr/sbin/debugvmfs" + ("6" if version == 6 else "")
    output = subprocess.run([program, *volume.luns, *command], capture_output=True, check=True)
    return output.stdout.removeprefix(b"VMFS version: 6\n" * len(volume.luns))


def check_files(lab, version, files, **plan):
    volume = vmware.build(lab, files, version, **plan)
    for path, file in files.items():
        assert debian(volume, version, "cat", path) == file["source"].read_bytes(), path


def filled(lab, size):
    return vmware.image_with(lab, size, [0], size)


@both_versions
@pytest.mark.parametrize("shape", ["smallest", "sub-blocks", "blocks", "pointers"])
def test_debian_reads_each_shape(lab, version, shape):
    sizes = [700, 5000, 70 * KiB, MiB + 1]
    files = {f"/vm/{n}": {"source": filled(lab, n), "shape": shape} for n in sizes}
    check_files(lab, version, files)


@both_versions
def test_debian_reads_holes_under_pointer_blocks(lab, version):
    source = vmware.image_with(lab, 9 * MiB, [MiB, 7 * MiB])
    check_files(lab, version, {"/a": {"source": source, "shape": "pointers", "scattered": True}})


def test_debian_reads_unwritten_blocks_as_zeros_on_vmfs5(lab):
    check_files(lab, 5, {"/a": {"source": vmware.image_with(lab, 5 * MiB, [MiB]), "thick": True}})


@both_versions
def test_debian_reads_across_a_span(lab, version):
    files = {"/a": {"source": filled(lab, 4 * MiB), "at": 254 * MiB}}
    check_files(lab, version, files, sizes=[256 * MiB, 256 * MiB])


@both_versions
def test_debian_lists_a_directory_and_follows_a_link(lab, version):
    files = {f"/many/file{n}": {"text": f"text {n}"} for n in range(300)}
    volume = vmware.build(lab, {**files, "/link": {"link": "many/file299"}}, version)
    listed = debian(volume, version, "ls", "/many").decode().split()
    assert listed == [".", "..", *(path.split("/")[-1] for path in files)]
    assert debian(volume, version, "cat", "/link") == b"text 299"


def test_debian_counts_the_same_free_space_on_vmfs5(lab):
    volume = vmware.build(lab, {"/a": {"source": filled(lab, MiB), "at": 700 * MiB}}, 5)
    free = run_json("vmfsctl", "info", "--json", volume.luns[0])["free-bytes"]
    assert 300 * MiB < free < 324 * MiB
    assert f"Free size        : {free // MiB} MiB" in debian(volume, 5, "df").decode()


@pytest.mark.skipif(not vmware.can_mount(), reason="NOT RUN: it needs /dev/fuse")
@pytest.mark.parametrize(
    "version, size, large", [(5, 255 * GiB, False), (6, 300 * GiB, False), (6, GiB, True)]
)
def test_debian_reads_far_into_a_large_file(lab, version, size, large):
    offsets = [*range(3 * MiB, size, 8 * GiB), size - MiB]
    source = vmware.image_with(lab, size, offsets)
    volume = vmware.build(
        lab, {"/a": {"source": source, "large_blocks": large}}, version, [2 * GiB]
    )
    with vmware.mounted_by_debian(lab, volume.luns, version) as folder:
        with (folder / "a").open("rb") as theirs, source.open("rb") as ours:
            for offset in offsets:
                assert os.pread(theirs.fileno(), MiB, offset) == os.pread(
                    ours.fileno(), MiB, offset
                )
