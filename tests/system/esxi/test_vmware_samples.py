"""The two volumes that ESXi made."""

import csv
import gzip
import hashlib

import pytest

from harness.paths import KiB, MiB
from harness.process import run, run_json
from system.esxi import vmware


@pytest.fixture(scope="module", params=["vmfs5.bin", "vmfs6.bin"])
def sample(request, module_lab, shared):
    """The volume, unpacked, and its rows of EXPECTED.tsv."""
    image = module_lab.sparse_file(0)
    zeros = bytes(256 * KiB)
    with gzip.open(shared / "esxi" / f"{request.param}.gz") as packed, image.open("wb") as file:
        while chunk := packed.read(len(zeros)):
            file.seek(len(chunk), 1) if chunk == zeros else file.write(chunk)
        file.truncate()
    with (shared / "esxi" / "EXPECTED.tsv").open() as table:
        rows = [r for r in csv.DictReader(table, delimiter="\t") if r["volume"] == request.param]
    assert rows
    return image, rows


@pytest.mark.parametrize("place", ["file", "gpt-on-iscsi"])
def test_every_file_has_its_expected_bytes(lab, sample, place):
    lun, rows = sample
    if place == "gpt-on-iscsi":
        lun = lab.target("tgt", images=[vmware.partitioned(lab, lun)]).luns[0]
    copy = lab.memory_dir / "copy"
    for row in rows:
        run("vmfsctl", "cp", f"vmfs:{lun}#{row['path']}", copy)
        with copy.open("rb") as file:
            found = copy.stat().st_size, hashlib.file_digest(file, "sha256").hexdigest()
        assert found == (int(row["bytes"]), row["sha256"]), row["path"]
        copy.unlink()


def test_its_label_listing_and_link(lab, sample):
    image, rows = sample
    version = rows[0]["volume"][4]
    info = run_json("vmfsctl", "info", "--json", image)
    assert info["label"] == f"VMFS{version} Test"
    # As vmfs-tools counts the first. The second's system files fill it.
    assert info["free-bytes"] == {"5": 241 * MiB, "6": 0}[version]
    listing = run("vmfsctl", "ls", f"vmfs:{image}#/directory").stdout
    assert all(name in listing for name in ["file1", "file5", "symlink"])
    run("vmfsctl", "cp", f"vmfs:{image}#/directory/symlink", lab.dir / "linked")
    wanted = next(row["sha256"] for row in rows if row["path"] == "/directory/file4")
    assert hashlib.sha256((lab.dir / "linked").read_bytes()).hexdigest() == wanted
