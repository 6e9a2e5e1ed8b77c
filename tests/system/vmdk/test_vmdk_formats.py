"""Each layout, against stock QEMU, libvmdk, a raw model and real samples."""

import csv
import gzip
import hashlib
import random
import shutil

import pytest
from vmdk_disks import FLAT, OURS, SPARSE, STOCK
from vmdk_disks import check, create, info, io, libvmdk_reads, link_info, refusal, same

from harness.paths import GiB, KiB, MiB
from harness.process import run, run_failing, run_json

SIZE = 6 * MiB + 1536


def sample_disk(path):
    chance = random.Random(1)
    text = b" ".join(b"%d" % chance.randrange(999) for _ in range(300_000))
    data = (chance.randbytes(MiB + 512) + bytes(2 * MiB) + text).ljust(SIZE - 3, b"\0") + b"end"
    path.write_bytes(data)
    return data


def random_writes(chance, count):
    commands = []
    for _ in range(count):
        length = chance.choice([1, 512, 4 * KiB, 64 * KiB, chance.randrange(1, 300 * KiB)])
        offset = chance.randrange(SIZE - length) & -chance.choice([1, 512, 64 * KiB])
        kind = chance.choice([f"-P {chance.randrange(1, 256)}"] * 3 + ["-z", "-z -u"])
        commands.append(f"write -q {kind} {offset} {length}")
    return commands


@pytest.mark.parametrize("subformat", [*FLAT, *SPARSE, "streamOptimized"])
def test_other_readers_read_what_we_convert(lab, subformat):
    raw, disk = lab.dir / "raw", lab.dir / "disk.vmdk"
    data = sample_disk(raw)
    run("qemu-img", "convert", "-f", "raw", "-O", OURS, "-o", f"subformat={subformat}", raw, disk)
    check(disk)
    same(disk, raw)
    same(disk, raw, STOCK)
    assert libvmdk_reads([disk], 0, SIZE) == data
    assert link_info(disk)["create-type"] == subformat.replace("Thin", "")


@pytest.mark.parametrize(
    "subformat", [*FLAT[:2], *SPARSE[:2], "streamOptimized", "monolithicSparse,zeroed_grain=on"]
)
def test_we_read_what_stock_qemu_converts(lab, subformat):
    raw, disk = lab.dir / "raw", lab.dir / "disk.vmdk"
    sample_disk(raw)
    run("qemu-img", "convert", "-f", "raw", "-O", STOCK, "-o", f"subformat={subformat}", raw, disk)
    if subformat != "streamOptimized":
        io(disk, "write -z 64k 128k", driver=STOCK)
        io(raw, "write -z 64k 128k", driver="raw")
    check(disk)
    same(disk, raw)


@pytest.mark.parametrize("seed", range(8))
def test_random_io_on_a_random_chain_matches_a_raw_model(lab, seed):
    chance = random.Random(seed)
    raw, chain = lab.dir / "raw", [lab.dir / "0.vmdk"]
    sample_disk(raw)
    base = [*FLAT, *SPARSE, "streamOptimized"][seed]
    run("qemu-img", "convert", "-f", "raw", "-O", OURS, "-o", f"subformat={base}", raw, chain[0])
    zeroed = False
    for number in range(1, chance.randrange(3, 6)):
        kind = chance.choice([*SPARSE, "monolithicSparse,zeroed_grain=on"])
        zeroed |= "zeroed" in kind
        chain.append(create(lab.dir / f"{number}.vmdk", 0, f"subformat={kind}", chain[-1].name))
        # Stock QEMU takes a turn at writing, where it can.
        for driver in [OURS, OURS if kind == "vmfsSparse" else STOCK, OURS]:
            commands = random_writes(chance, 15)
            io(chain[-1], *commands, driver=driver)
            io(raw, *commands, driver="raw")
    check(chain[-1])
    same(chain[-1], raw)
    same(chain[-1], raw, STOCK)
    if not zeroed:  # libvmdk takes the mark of a zeroed grain for a sector number
        assert libvmdk_reads(chain, 0, SIZE) == raw.read_bytes()


@pytest.mark.parametrize("subformat", ["twoGbMaxExtentSparse", "twoGbMaxExtentFlat"])
def test_a_write_crosses_split_extents(lab, subformat):
    disk = create(lab.dir / "disk.vmdk", 5 * GiB, f"subformat={subformat}")
    assert len(link_info(disk)["extents"]) == 3
    io(disk, f"write -P 7 {2 * GiB - 512} 1024")
    io(disk, f"read -P 7 {2 * GiB - 512} 1024", driver=STOCK)
    assert libvmdk_reads([disk], 2 * GiB - 512, 1024) == b"\7" * 1024


@pytest.mark.parametrize("subformat", ["vmfs", *SPARSE])
def test_other_readers_read_a_resized_disk(lab, subformat):
    disk = create(lab.dir / "disk.vmdk", options=f"subformat={subformat}")
    io(disk, "write -P 1 0 2M")
    run("qemu-img", "resize", "-f", OURS, "--shrink", disk, "1M")
    run("qemu-img", "resize", "-f", OURS, disk, "20G")
    io(disk, "write -P 2 19G 4k")
    check(disk)
    io(disk, "read -P 1 0 1M", "read -P 0 1M 1M", "read -P 2 19G 4k", driver=STOCK)
    assert libvmdk_reads([disk], 19 * GiB, 512) == b"\2" * 512


def test_create_takes_the_stock_options(lab):
    options = "subformat=monolithicFlat,adapter_type=lsilogic,compat6=on,toolsversion=9"
    text = create(lab.dir / "a.vmdk", options=options).read_text()
    for entry in ('adapterType = "lsilogic"', 'HWVersion = "6"', 'toolsVersion = "9"'):
        assert entry in text
    thick = create(lab.dir / "b.vmdk", options="subformat=vmfs,preallocation=falloc")
    assert "thinProvisioned" not in thick.read_text() and info(thick)["actual-size"] >= 8 * MiB
    for bad in ("subformat=x", "adapter_type=x", "preallocation=x", "preallocation=full"):
        run_failing("qemu-img", "create", "-f", OURS, "-o", bad, lab.dir / "c.vmdk", "1M")
    assert not (lab.dir / "c.vmdk").exists()


def test_probing_stays_with_the_stock_driver(lab):
    disk = create(lab.dir / "disk.vmdk")
    assert run_json("qemu-img", "info", "--output=json", disk)["format"] == STOCK


def test_check_repairs_from_the_redundant_tables(lab):
    disk = create(lab.dir / "disk.vmdk")
    io(disk, "write -P 5 0 64k")
    image = bytearray(disk.read_bytes())
    table = 512 * (int.from_bytes(image[56:64], "little") + 1)
    image[table : table + 4] = bytes(4)
    disk.write_bytes(image)
    assert run("qemu-img", "check", "-f", OURS, disk, check=False).returncode == 2
    run("qemu-img", "check", "-f", OURS, "-r", "all", disk)
    io(disk, "read -P 5 0 64k", driver=STOCK)


def digest_of(disk, size, scratch):
    """Holes are hashed from memory: some of the samples are many GiB of them."""
    run("qemu-img", "convert", "-f", OURS, "-O", "raw", disk, scratch)
    assert scratch.stat().st_size == size
    digest, zeros = hashlib.sha256(), memoryview(bytes(MiB))
    with scratch.open("rb") as file:
        for run_ in run_json("qemu-img", "map", "-f", "raw", "--output=json", scratch):
            file.seek(run_["start"])
            for done in range(0, run_["length"], MiB):
                length = min(MiB, run_["length"] - done)
                digest.update(file.read(length) if run_["data"] else zeros[:length])
    return digest.hexdigest()


@pytest.mark.parametrize("name", ["real", "typed"])
def test_every_sample(lab, shared, name):
    folder = shutil.copytree(shared / "vmdk" / name, lab.dir / name, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    for packed in folder.glob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    errors = {
        "error: says that the stream is cut short": "the stream is cut short",
        "error: names the missing delta extent": "-delta.vmdk",
    }
    with (folder / "EXPECTED.tsv").open(encoding="utf-8") as table:
        rows = list(csv.reader(table, delimiter="\t"))[1:]
    assert rows
    for file, size, expected in rows:
        if expected.startswith("error"):
            assert errors[expected] in refusal(folder / file), file
            continue
        assert digest_of(folder / file, int(size), lab.dir / "raw") == expected, file
        check(folder / file)
        delta = create(folder / "delta.vmdk", parent=file)
        io(delta, "write -P 9 512 512")
        io(lab.dir / "raw", "write -P 9 512 512", driver="raw")
        same(delta, lab.dir / "raw")
