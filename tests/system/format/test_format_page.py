"""The product writes what docs/format.md says, as a reader made from that page sees it."""

import os
import random
import struct
import uuid
from dataclasses import replace

import format_reader as page
import pytest

from harness.paths import GiB, KiB, MiB
from harness.process import run, run_json
from harness.targets import Lun
from harness.volume import Volume, status

TiB = 1 << 40
SMALL_FILES = {
    0: page.INLINE,
    481: page.INLINE,
    960: page.INLINE,
    961: page.SUB_BLOCKS,
    64 * KiB: page.SUB_BLOCKS,
    64 * KiB + 1: page.TREE,
    2 * MiB + 77: page.TREE,
}
# Both sides of each change of depth, and a second pointer block at each level.
SPARSE_GRAINS = [
    0,
    MiB - 4096,
    6 * GiB - 4096,
    6 * GiB,
    100 * GiB + 12288,
    4326 * GiB - 4096,
    4326 * GiB,
    64 * TiB - 4096,
]
# Two of the longer names fill a record exactly, and the longest takes one alone.
NAMES = [f"{n:02}é".ljust([3, 221, 254][n % 3], "x") for n in range(66)]


def data_of(size):
    return random.Random(size).randbytes(size)


@pytest.fixture(scope="module", params=[("file", 512), ("tgt", 4096)], ids=["512", "4096"])
def volume(request, module_lab):
    kind, sector = request.param
    lun = module_lab.lun(kind, GiB, sector)
    # The target only sets the sector size. Its file is quicker to fill.
    volume = replace(Volume.format(lun, "--label", "päge"), lun=Lun(lun.backing))
    tree = module_lab.new_folder("tree")
    (tree / "many").mkdir()
    for name in NAMES:
        (tree / "many" / name).touch()
    for size in SMALL_FILES:
        (tree / str(size)).write_bytes(data_of(size))
    run("vmfsctl", "cp", "-r", tree, volume.url("/tree"))
    for provision in ("thick", "zeroed"):
        run("vmfsctl", "create", volume.url("/" + provision), "3M", "--provision", provision)
    run("vmfsctl", "create", volume.url("/sparse"), "64T")
    volume.io("/sparse", *(f"write -P {n} {at} 4k" for n, at in enumerate(SPARSE_GRAINS, 1)))
    return volume


@pytest.fixture
def reader(volume):
    return page.Reader(volume.lun.backing)


def test_the_checksum_is_that_of_iscsi():
    assert page.crc32c(b"123456789") == 0xE3069283


def test_the_header_area_and_its_backup_say_what_info_says(volume, reader):
    info, found = volume.report("info"), reader.super
    seen = {
        "uuid": str(uuid.UUID(bytes=found.uuid)),
        "label": page.text(found.label),
        "device-id": page.text(found.device_id),
        "locking": {1: "ats", 2: "reserve"}[found.locking],
        "fencing": {1: "lease", 2: "array"}[found.fencing],
        "heartbeat-ms": found.heartbeat_ms,
        "heartbeat-slots": found.slot_count,
        "sector-size": found.sector_size,
        "lun-bytes": found.size,
        "total-bytes": reader.files[page.FILE_BLOCK].resource_count * MiB,
        "free-bytes": sum(each.free for each in reader.clusters(page.FILE_BLOCK)) * MiB,
        "free-files": sum(each.free for each in reader.clusters(page.DESCRIPTOR)),
    }
    assert seen == {name: info[name] for name in seen}
    for n, tag in enumerate([b"VMFC"] + 4 * [b"SYSF"]):
        at = n * reader.sector
        assert reader.record(page.BACKUP + at, tag)[16:] == reader.record(at, tag)[16:]
    assert reader.lock(5 * reader.sector).mode == 1


def test_format_sizes_things_by_the_table(reader):
    found = reader.super
    assert (found.slot_count, found.ledger_size, found.journal_size) == (1024, 16 * KiB, 48 * KiB)
    counts = [reader.files[kind].resource_count for kind in (1, 2, 3)]
    assert counts == {512: [2048, 2304, 512], 4096: [256, 512, 512]}[reader.sector]
    for file in reader.files.values():
        sectors = file.clusters_per_group * (2 + -(-file.per_cluster // 224))
        assert file.resources_offset >= sectors * reader.sector
    assert reader.resource(page.DESCRIPTOR, 0) == found.root
    assert reader.resource(page.FILE_BLOCK, 0) % MiB == 0


def test_files_of_each_form_read_back(volume, reader):
    listing = {
        each["name"]: each for each in run_json("vmfsctl", "ls", "--json", volume.url("/tree"))
    }
    for size, form in SMALL_FILES.items():
        address = reader.find(f"/tree/{size}")
        file = reader.descriptor(address)
        assert (file.kind, file.form) == (page.FILE, form)
        assert reader.contents(address) == data_of(size)
        seen = {"descriptor": address, "mode": file.mode, "uid": file.uid, "gid": file.gid}
        seen |= {f"{name}-ns": getattr(file, name) for name in ("created", "modified", "changed")}
        assert seen == {name: listing[str(size)][name] for name in seen}


def test_a_sparse_file_reaches_all_three_depths(reader):
    address = reader.find("/sparse")
    assert reader.descriptor(address).size == 64 * TiB
    assert reader.grains(address) == {
        at: bytes([n]) * 4096 for n, at in enumerate(SPARSE_GRAINS, 1)
    }
    assert reader.descriptor(address).blocks == len({at // MiB for at in SPARSE_GRAINS})


@pytest.mark.parametrize("name, provision, grains", [("thick", 2, 0), ("zeroed", 3, 256)])
def test_provisioned_files_have_all_their_blocks(reader, name, provision, grains):
    address = reader.find("/" + name)
    assert reader.descriptor(address).provision == provision
    assert [len(each.written) for each in reader.mappings(address).values()] == 3 * [grains]


def test_every_name_is_in_the_bucket_of_its_hash(reader):
    address = reader.find("/tree/many")
    directory, entries = reader.descriptor(address), reader.entries(address)
    assert directory.buckets >= 3 and directory.parent == reader.find("/tree")
    assert directory.size == len(NAMES) and set(entries) == set(NAMES)
    for name, entry in entries.items():
        file = reader.descriptor(entry.address)
        assert entry[1:] == (file.serial, file.kind, page.bucket_for(directory, name))


def test_the_bitmaps_mark_exactly_what_the_files_own(reader):
    marked = [(kind, address) for kind in reader.files for address in reader.in_use(kind)]
    assert sorted(reader.owned(reader.super.root)) == sorted(marked)


def test_a_killed_writer_leaves_its_claim_lock_ledger_and_journal(lab):
    volume = Volume.format(lab.lun("file"))
    volume.create("/disk", GiB)
    vm = lab.qemu(*volume.blockdev("/disk", member_name="vm1"))
    vm.io("disk", "write -P 7 5M 4k")
    vm.io("disk", "flush")
    lease = status(vm)["lease"]
    vm.kill()

    reader, slot = page.Reader(volume.lun.backing), lease["slot"]
    claim, address = reader.claim(slot), reader.find("/disk")
    assert (claim.state, claim.generation) == (2, lease["generation"])
    assert (page.text(claim.name), claim.pid) == ("vm1", vm.process.pid)
    lock = reader.lock(address)
    assert (lock.mode, lock.purpose, lock.given_up) == (2, 2, 1)
    assert (lock.owner_slot, lock.owner_generation) == (slot, claim.generation)
    assert reader.ledger(slot) == {address}
    assert reader.grains(address) == {5 * MiB: b"\7" * 4096}
    records = reader.replay(slot)
    assert address + reader.sector in records
    assert records == {at: reader.raw(at, 512) for at in records}
    # The spares that it took ahead of need are still the file's.
    blocks = sorted(at for kind, at in reader.owned(address) if kind == page.FILE_BLOCK)
    assert len(blocks) > 1 and blocks == reader.in_use(page.FILE_BLOCK)


def test_a_grown_volume_with_snapshots_bitmaps_and_a_mapping_reads_back(lab):
    volume = Volume.format(lab.lun("file", 32 * MiB))
    second, device = lab.lun("file", 32 * MiB), lab.lun("file", MiB)
    os.truncate(volume.lun.backing, 48 * MiB)
    run("vmfsctl", "grow", volume.lun)
    run("vmfsctl", "grow", volume.lun, "--add", second)
    run("vmfsctl", "rdm", volume.url("/rdm"), device)
    volume.create("/filler", 50 * MiB, "thick")
    disk = volume.create("/disk", 8 * GiB)
    volume.io("/disk", "write -P 1 0 8k", "write -P 1 7G 4k")
    run("vmfsctl", "snapshot", disk, volume.url("/snapshot"))
    run("qemu-img", "bitmap", "--add", "-f", "vmfs-cluster", disk, "nightly")
    volume.io("/disk", "write -P 2 4k 4k", "write -P 2 576k 4k")

    reader = page.Reader(volume.lun.backing, second.backing)
    one, two = b"\1" * 4096, b"\2" * 4096
    address = reader.find("/disk")
    assert reader.grains(reader.find("/snapshot")) == {0: one, 4096: one, 7 * GiB: one}
    assert reader.grains(address) == {0: one, 4096: two, 576 * KiB: two, 7 * GiB: one}
    file = reader.descriptor(address)
    assert (file.traits, file.blocks, file.bases) == (5, 3, 1)
    marked = [(kind, each) for kind in reader.files for each in reader.in_use(kind)]
    assert sorted(reader.owned(reader.super.root)) == sorted(marked)
    assert {each >> 56 for _, each in marked} == {0, 1}

    stored = b"\1\2".ljust(8 * GiB // (64 * KiB) // 8, b"\0")
    entry = struct.pack("<HH7sHIQI", 1, 7, b"nightly", 3, 64 * KiB, 8 * GiB, page.crc32c(stored))
    assert reader.notes(address) == {"bitmaps": [b"", entry]}
    assert reader.grains(address, annex=True)[0] == stored[:4096]

    def identity(lun):
        return f"file.{lun.backing.stat().st_ino:x}"

    mapping = reader.notes(reader.find("/rdm"))["rdm"][1]
    assert struct.unpack_from("<HHQ", mapping) == (1, 1, MiB)
    names = [identity(device).encode(), str(device).encode()]
    assert page.strings(mapping[12:]) == [reader.super.uuid, *names]
    label = page.part_label(reader.record(1 << 56, b"SPAN"))
    part = page.part_entry(reader.record(128 * KiB + reader.sector, b"PART"))
    assert (label.number, label.uuid) == (1, reader.super.uuid)
    assert page.text(label.device_id) == page.text(part.device_id) == identity(second)


def test_the_reader_refuses_a_changed_byte(lab):
    lun = Volume.format(lab.lun("file")).lun
    with lun.backing.open("r+b") as image:
        image.seek(200)
        image.write(b"x")
    with pytest.raises(page.Damage):
        page.Reader(lun.backing)
