"""Reads a volume as docs/format.md describes it. It shares no code with the product."""

import struct
from collections import namedtuple

MiB = 1 << 20
GRAIN = 4096
BACKUP = 1572864
DESCRIPTOR, POINTER_BLOCK, SUB_BLOCK, FILE_BLOCK = 1, 2, 3, 4
FILE, DIRECTORY = 2, 3
INLINE, SUB_BLOCKS, TREE = 1, 2, 3


class Damage(Exception):
    pass


def layout(form, names):
    """A decoder for a record's payload."""
    fields = namedtuple("Fields", names)
    return lambda record: fields(*struct.unpack_from("<" + form, record, 32))


superblock = layout(
    "II3Q16sQq4I2Q2IQ48x64s256s",
    "version sector_size compatible_features write_features incompatible_features uuid size "
    "created locking fencing heartbeat_ms slot_count slots logs ledger_size journal_size root "
    "label device_id",
)
system_file = layout(
    "IIQQII3Q",
    "kind sector_size resource_size resource_count per_cluster clusters_per_group first_group "
    "group_size resources_offset",
)
cluster = layout("3I212x256s", "total free initialized bitmap")
descriptor = layout(
    "IIQQ6I3q4Q120x160s96s",
    "kind flags serial size provision form uid gid mode buckets created modified changed blocks "
    "edits releases parent spare_blocks spare_pointer_blocks",
)
claim = layout(
    "I4x4QIIq40x64s64s",
    "state generation nonce key replayer_generation replayer_slot pid joined name host",
)
stamp = layout("QQq", "generation nonce written")
lock = layout(
    "II3QIIQI172x256s",
    "mode purpose generation nonce owner_generation owner_slot given_up from_generation from_slot "
    "sharers",
)
Entry = namedtuple("Entry", "address serial kind bucket")


def _crc_of_byte(value):
    for _ in range(8):
        value = value >> 1 ^ (0x82F63B78 if value & 1 else 0)
    return value


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc32c(data):
    value = 0xFFFFFFFF
    for byte in data:
        value = value >> 8 ^ _CRC_TABLE[(value ^ byte) & 0xFF]
    return value ^ 0xFFFFFFFF


def number(data):
    return int.from_bytes(data, "little")


def text(field):
    return field.split(b"\0")[0].decode()


def bits(bitmap):
    return [n for n in range(8 * len(bitmap)) if bitmap[n // 8] >> n % 8 & 1]


def has_good_checksum(record):
    return number(record[4:8]) == crc32c(record[:4] + record[8:])


def bucket_for(directory, name):
    value = directory.serial
    for byte in name.encode():
        value = (value ^ byte) * 0x100000001B3 % 2**64
    value = (value ^ value >> 32) * 0x9E3779B97F4A7C15 % 2**64 >> 32
    span = 1 << (directory.buckets - 1).bit_length()
    return value % span if value % span < directory.buckets else value % span - span // 2


class Reader:
    def __init__(self, path):
        self.path = path
        self.identity = self.raw(16, 16)
        self.super = superblock(self.record(0, b"VMFC"))
        if self.super.version != 1 or self.super.incompatible_features:
            raise Damage("a newer format")
        self.sector = self.super.sector_size
        self.files = {
            kind: system_file(self.record(kind * self.sector, b"SYSF")) for kind in range(1, 5)
        }

    def raw(self, address, length):
        with open(self.path, "rb", buffering=0) as image:
            image.seek(address)
            return image.read(length)

    def is_valid(self, record, address, tag):
        header = (record[:4], number(record[8:16]), record[16:32])
        return header == (tag, address, self.identity) and has_good_checksum(record)

    def record(self, address, tag):
        record = self.raw(address, 512)
        if not self.is_valid(record, address, tag):
            raise Damage(f"no valid {tag} at byte {address}")
        return record

    def payloads(self, address, tag, count):
        return [self.record(address + n * self.sector, tag)[32:] for n in range(count)]

    def resource(self, kind, index):
        file = self.files[kind]
        group, within = divmod(index, file.per_cluster * file.clusters_per_group)
        start = file.first_group + group * file.group_size
        return start + file.resources_offset + within * file.resource_size

    def clusters(self, kind):
        file = self.files[kind]
        for index in range(-(-file.resource_count // file.per_cluster)):
            group, within = divmod(index, file.clusters_per_group)
            address = file.first_group + group * file.group_size + within * 2 * self.sector
            self.lock(address)
            yield cluster(self.record(address + self.sector, b"CLUS"))

    def in_use(self, kind):
        """The addresses of the resources that the bitmaps mark."""
        return [
            self.resource(kind, index * self.files[kind].per_cluster + bit)
            for index, each in enumerate(self.clusters(kind))
            for bit in bits(each.bitmap)
        ]

    def lock(self, address):
        return lock(self.record(address, b"LOCK"))

    def descriptor(self, address):
        return descriptor(self.record(address + self.sector, b"FILE"))

    def pointers(self, address, records):
        payload = b"".join(self.payloads(address, b"PTRS", records))
        return struct.unpack(f"<{60 * records}Q", payload)

    def tree(self, address):
        """Its leaves' addresses by number, and the addresses of the pointer blocks above them."""
        leaves, inner = {}, []

        def descend(pointer, depth, first):
            if pointer and depth == 0:
                leaves[first] = pointer
            elif pointer:
                inner.append(pointer)
                for n, below in enumerate(self.pointers(pointer, 16)):
                    descend(below, depth - 1, first + n * 960 ** (depth - 1))

        top = self.pointers(address + 2 * self.sector, 2)
        for n in range(64):
            descend(top[n], 0, n)
        for n in range(48):
            descend(top[64 + n], 1, 64 + n * 960)
        descend(top[112], 2, 46144)
        return leaves, inner

    def mappings(self, address):
        """For each MiB that has a block: the block's address, and its written grains."""
        found = {}
        for leaf, pointer in self.tree(address)[0].items():
            payload = b"".join(self.payloads(pointer, b"MAPS", 16))
            for n, (block, written, kept) in enumerate(struct.iter_unpack("<Q32s40s", payload)):
                if any(kept) or (any(written) and not block):
                    raise Damage(f"a bad mapping in the leaf at byte {pointer}")
                if block:
                    found[leaf * 96 + n] = (block, bits(written))
        return found

    def sub_blocks(self, address):
        count = -(-self.descriptor(address).size // 8192)
        return self.pointers(address + 2 * self.sector, 2)[:count]

    def grains(self, address):
        """A tree's written grains, by their offsets in the file."""
        return {
            index * MiB + grain * GRAIN: self.raw(block + grain * GRAIN, GRAIN)
            for index, (block, written) in self.mappings(address).items()
            for grain in written
        }

    def contents(self, address):
        file = self.descriptor(address)
        if file.form == INLINE:
            data = b"".join(self.payloads(address + 2 * self.sector, b"DATA", 2))
        elif file.form == SUB_BLOCKS:
            data = b"".join(self.raw(each, 8192) for each in self.sub_blocks(address))
        else:
            data = bytearray(file.size)
            for offset, grain in self.grains(address).items():
                data[offset : offset + GRAIN] = grain
        return bytes(data[: file.size])

    def entries(self, address):
        found = {}
        leaves = self.tree(address)[0]
        for bucket in range(self.descriptor(address).buckets):
            for rest in self.payloads(leaves[64 + bucket], b"DIRS", 16):
                while len(rest) > 18 and number(rest[:8]):
                    *fields, length = struct.unpack_from("<QQBB", rest)
                    found[rest[18 : 18 + length].decode()] = Entry(*fields, bucket)
                    rest = rest[18 + length :]
        return found

    def find(self, path):
        address = self.super.root
        for name in filter(None, path.split("/")):
            address = self.entries(address)[name].address
        return address

    def owned(self, address):
        """The kind and address of every resource of a file, or of a directory and all below it."""
        file = self.descriptor(address)
        yield DESCRIPTOR, address
        spares = {FILE_BLOCK: file.spare_blocks, POINTER_BLOCK: file.spare_pointer_blocks}
        for kind, windows in spares.items():
            for first, bitmap in struct.iter_unpack("<Q8s", windows):
                yield from (
                    (kind, first + n * self.files[kind].resource_size) for n in bits(bitmap)
                )
        if file.form == SUB_BLOCKS:
            yield from ((SUB_BLOCK, each) for each in self.sub_blocks(address))
        if file.form == TREE:
            leaves, inner = self.tree(address)
            yield from ((POINTER_BLOCK, each) for each in [*leaves.values(), *inner])
        if file.kind == DIRECTORY:
            for entry in self.entries(address).values():
                yield from self.owned(entry.address)
        elif file.form == TREE:
            yield from ((FILE_BLOCK, block) for block, _ in self.mappings(address).values())

    def claim(self, slot):
        return claim(self.record(self.super.slots + 2 * slot * self.sector, b"SLOT"))

    def stamp(self, slot):
        return stamp(self.record(self.super.slots + (2 * slot + 1) * self.sector, b"BEAT"))

    def _log(self, slot):
        return self.super.logs + slot * (self.super.ledger_size + self.super.journal_size)

    def _counts(self, address, tag, slot):
        record = self.raw(address, 512)
        is_current = number(record[32:40]) == self.claim(slot).generation
        return is_current and self.is_valid(record, address, tag)

    def ledger(self, slot):
        start = self._log(slot)
        return {
            entry
            for address in range(start, start + self.super.ledger_size, self.sector)
            if self._counts(address, b"HELD", slot)
            for entry in struct.unpack("<59Q", self.raw(address + 40, 472))
            if entry
        }

    def replay(self, slot):
        """The records that a takeover of this slot would write, by address."""
        start = self._log(slot) + self.super.ledger_size
        count, checksum = struct.unpack("<II", self.raw(start + 40, 8))
        if not self._counts(start, b"JRNL", slot) or count > (self.super.journal_size - 512) // 528:
            return {}
        entries = [self.raw(start + 512 + n * 528, 528) for n in range(count)]
        is_whole = all(has_good_checksum(entry[16:]) for entry in entries)
        if not is_whole or crc32c(b"".join(entry[:48] for entry in entries)) != checksum:
            return {}
        records = {}
        for entry in entries:
            guard = self.lock(number(entry[:8]))
            held = (guard.owner_slot, guard.owner_generation, guard.generation)
            if held == (slot, self.claim(slot).generation, number(entry[8:16])):
                records[number(entry[24:32])] = entry[16:]
        return records
