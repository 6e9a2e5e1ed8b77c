"""Volumes that were damaged behind the product's back, and vmfsctl check --repair."""

import struct

import pytest

from harness.paths import KiB, MiB
from harness.process import run, run_failing
from harness.volume import FAST_HEARTBEAT_MS, Volume

SUPERBLOCKS = (0, 3 * MiB // 2)
VERSION, INCOMPATIBLE_FEATURES, FILE_SIZE, CLUSTER_FREE = 32, 56, 48, 36
SIZES = {"/vm/one": 3 * MiB, "/vm/two": 5 * MiB, "/small": 8 * KiB}


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


class Damage:
    """A small volume with three files, and its records as docs/format.md describes them."""

    def __init__(self, lab):
        self.volume = Volume.format(lab.lun("file", 64 * MiB), heartbeat_ms=FAST_HEARTBEAT_MS)
        self.lun = self.volume.lun
        for pattern, (path, size) in enumerate(SIZES.items(), 1):
            self.volume.create(path, size)
            self.volume.io(path, f"write -P {pattern} 0 {size}")

    def records(self, *tags):
        image = self.lun.backing.read_bytes()
        found = range(0, len(image), 512)
        return {at: image[at : at + 512] for at in found if image[at : at + 4] in tags}

    def descriptor(self, path):
        size = struct.pack("<Q", SIZES[path])
        (at,) = [at for at, r in self.records(b"FILE").items() if r[FILE_SIZE:].startswith(size)]
        return at

    def write(self, at, data):
        with self.lun.backing.open("r+b") as file:
            file.seek(at)
            file.write(data)

    def set_field(self, at, offset, value):
        """Leaves the record with a good checksum."""
        record = bytearray(self.lun.backing.read_bytes()[at : at + 512])
        struct.pack_into("<I", record, offset, value)
        struct.pack_into("<I", record, 4, crc32c(record[:4] + record[8:]))
        self.write(at, record)

    def files_are_intact(self, *but):
        for pattern, (path, size) in enumerate(SIZES.items(), 1):
            if path not in but:
                self.volume.io(path, f"read -P {pattern} 0 {size}")

    def is_found_and_repaired(self, word):
        before = self.lun.backing.read_bytes()
        assert word in run_failing("vmfsctl", "check", self.lun)
        assert self.lun.backing.read_bytes() == before
        assert word in run("vmfsctl", "check", "--repair", self.lun).stdout
        self.volume.check()


@pytest.fixture
def damage(lab):
    return Damage(lab)


@pytest.mark.parametrize("field", [VERSION, INCOMPATIBLE_FEATURES])
def test_a_newer_format_is_left_alone(damage, field):
    for at in SUPERBLOCKS:
        damage.set_field(at, field, 2)
    before = damage.lun.backing.read_bytes()
    for command in (["info"], ["check"], ["check", "--repair"], ["format"]):
        assert "newer" in run_failing("vmfsctl", *command, damage.lun)
    assert "newer" in run_failing("qemu-io", "-c", "write 0 512", damage.volume.url("/small"))
    assert damage.lun.backing.read_bytes() == before


def test_with_both_superblocks_damaged_nothing_is_guessed(damage):
    for at in SUPERBLOCKS:
        damage.write(at + 100, b"?")
    before = damage.lun.backing.read_bytes()
    for command in (["info"], ["check", "--repair"]):
        assert "checksum" in run_failing("vmfsctl", *command, damage.lun)
    assert "checksum" in run_failing("qemu-img", "info", damage.volume.url("/small"))
    assert "--force" in run_failing("vmfsctl", "format", damage.lun)
    assert damage.lun.backing.read_bytes() == before


@pytest.mark.parametrize(
    "at, length",
    [(SUPERBLOCKS[0], 512), (SUPERBLOCKS[1], 512), (0, MiB)],
    ids=["primary", "backup", "first MiB"],
)
def test_a_lost_superblock_is_restored_from_the_other(damage, at, length):
    damage.write(at, bytes(length))
    assert "--force" in run_failing("vmfsctl", "format", damage.lun)
    damage.is_found_and_repaired("superblock")
    damage.files_are_intact()


def test_leaked_blocks_are_returned(damage):
    clusters = damage.records(b"CLUS")
    run("vmfsctl", "rm", damage.volume.url("/vm/two"))
    free = damage.volume.free_bytes()
    for at, record in clusters.items():
        damage.write(at, record)
    damage.is_found_and_repaired("leak")
    assert damage.volume.free_bytes() == free
    damage.files_are_intact("/vm/two")


def test_blocks_in_use_that_are_marked_free_are_marked_again(damage):
    clusters = damage.records(b"CLUS")
    damage.volume.create("/late", 8 * MiB)
    damage.volume.io("/late", "write -P 9 0 8M")
    free = damage.volume.free_bytes()
    for at, record in clusters.items():
        damage.write(at, record)
    damage.is_found_and_repaired("free")
    assert damage.volume.free_bytes() == free
    damage.volume.create("/filler", free // MiB * MiB - 2 * MiB, "zeroed")
    damage.volume.io("/late", "read -P 9 0 8M")


def test_a_wrong_free_count_is_corrected(damage):
    free = damage.volume.free_bytes()
    for at in damage.records(b"CLUS"):
        damage.set_field(at, CLUSTER_FREE, 0)
    damage.is_found_and_repaired("count")
    assert damage.volume.free_bytes() == free


def test_a_file_that_lost_its_name_keeps_its_data(damage):
    at = damage.descriptor("/vm/two")
    descriptor = damage.lun.backing.read_bytes()[at : at + 3 * 512]
    its_data = b"\2" * 4  # which the delete unmaps
    kept = damage.records(b"CLUS", b"MAPS", its_data) | {at: descriptor}
    run("vmfsctl", "rm", damage.volume.url("/vm/two"))
    for place, record in kept.items():
        damage.write(place, record)
    damage.is_found_and_repaired("lost+found")
    (name,) = run("vmfsctl", "ls", damage.volume.url("/lost+found")).stdout.splitlines()
    damage.volume.io(f"/lost+found/{name}", "read -P 2 0 5M")


@pytest.mark.parametrize("sector", [-1, 0, 1], ids=["lock", "descriptor", "pointers"])
def test_a_damaged_sector_fails_its_file_and_no_other(damage, sector):
    damage.write(damage.descriptor("/vm/one") + 512 * sector + 300, b"?")
    url = damage.volume.url("/vm/one")
    assert "checksum" in run_failing("qemu-io", "-f", "raw", "-c", "read 0 1M", url)
    assert "/vm/one" in run_failing("vmfsctl", "check", damage.lun)
    assert "two" in run("vmfsctl", "ls", damage.volume.url("/vm"), check=False).stdout
    damage.files_are_intact("/vm/one")

    # Whatever a repair makes of it, the file's blocks must not go to another.
    run("vmfsctl", "check", "--repair", damage.lun, check=False)
    damage.volume.create("/filler", damage.volume.free_bytes() // MiB * MiB - MiB, "zeroed")
    assert damage.lun.backing.read_bytes().count(b"\1" * MiB) == 3
    damage.files_are_intact("/vm/one")


def test_check_passes_a_volume_that_is_being_written_and_repair_refuses_it(lab):
    volume = Volume.format(lab.lun("istgt"), heartbeat_ms=500)
    url = volume.create("/disk", 128 * MiB)
    churn = [f"-c{verb} -q {n % 100}M 1M" for n in range(4000) for verb in ("write -f", "discard")]
    writer = lab.spawn("qemu-io", "-f", "raw", "-d", "unmap", *churn, "-csleep 99000", url)
    while not volume.report("locks"):
        writer.require_running()
    for _ in range(5):
        volume.check()
    assert "qemu-io" in run_failing("vmfsctl", "check", "--repair", volume.lun)
