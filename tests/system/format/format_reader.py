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
    "II3Q16sQq4I2Q2IQ4x2I36x64s256s",
    "version sector_size compatible_features write_features incompatible_features uuid size "
    "created locking fencing heartbeat_ms slot_count slots logs ledger_size journal_size root "
    "added_luns added_regions label device_id",
)
system_file = layout(
    "IIQQII3Q",
    "kind sector_size resource_size resource_count per_cluster clusters_per_group first_group "
    "group_size resources_offset",
)
cluster = layout("4I80x128s256s", "total free initialized counted awaiting_unmap bitmap")
descriptor = layout(
    "IIQQ6I3q4QI4xQQ96x160s96s",
    "kind flags serial size provision form uid gid mode buckets created modified changed blocks "
    "edits releases parent traits bases notes spare_blocks spare_pointer_blocks",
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
part_entry = layout("64x160s256s", "device_id name")
part_label = layout("I28x16s16x160s256s", "number uuid device_id head_name")
Mapping = namedtuple("Mapping", "block written base inherited")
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


def strings(data):
    found = []
    while data:
        end = 2 + number(data[:2])
        found.append(data[2:end])
        data = data[end:]
    return found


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
    def __init__(self, *paths):
        self.paths = paths
        self.identity = self.raw(16, 16)
        self.super = superblock(self.record(0, b"VMFC"))
        if self.super.version != 1 or self.super.incompatible_features:
            raise Damage("a newer format")
        self.sector = self.super.sector_size
        self.files = {
            kind: system_file(self.record(kind * self.sector, b"SYSF")) for kind in range(1, 5)
        }
        self.regions = [self.files]
        for index in range(self.super.added_regions):
            record = self.record(256 * 1024 + index * self.sector, b"REGN")
            self.regions.append(
                {kind: system_file(record[56 * kind - 24 :]) for kind in range(1, 5)}
            )

    def raw(self, address, length):
        with open(self.paths[address >> 56], "rb", buffering=0) as image:
            image.seek(address % (1 << 56))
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

    def resource(self, kind, index, region=0):
        file = self.regions[region][kind]
        group, within = divmod(index, file.per_cluster * file.clusters_per_group)
        start = file.first_group + group * file.group_size
        return start + file.resources_offset + within * file.resource_size

    def clusters(self, kind, region=0):
        file = self.regions[region][kind]
        for index in range(-(-file.resource_count // file.per_cluster)):
            group, within = divmod(index, file.clusters_per_group)
            address = file.first_group + group * file.group_size + within * 2 * self.sector
            self.lock(address)
            yield cluster(self.record(address + self.sector, b"CLUS"))

    def _share_count(self, file, index, each, bit):
        if not each.counted >> bit // 224 & 1:
            return 0
        group, within = divmod(index, file.clusters_per_group)
        sector = 2 * file.clusters_per_group + within * -(-file.per_cluster // 224) + bit // 224
        record = self.record(
            file.first_group + group * file.group_size + sector * self.sector, b"SHAR"
        )
        return struct.unpack_from("<H", record, 64 + bit % 224 * 2)[0]

    def in_use(self, kind):
        """The address of each resource that the bitmaps mark, once for each pointer to it."""
        return [
            self.resource(kind, index * files[kind].per_cluster + bit, region)
            for region, files in enumerate(self.regions)
            for index, each in enumerate(self.clusters(kind, region))
            for bit in bits(each.bitmap)
            for _ in range(1 + self._share_count(files[kind], index, each, bit))
        ]

    def lock(self, address):
        return lock(self.record(address, b"LOCK"))

    def descriptor(self, address):
        return descriptor(self.record(address + self.sector, b"FILE"))

    def pointers(self, address, records):
        payload = b"".join(self.payloads(address, b"PTRS", records))
        return struct.unpack(f"<{60 * records}Q", payload)

    def leaves(self, address, annex=False):
        """Their addresses, by number."""
        found = {}

        def descend(pointer, depth, first):
            if pointer and depth == 0:
                found[first] = pointer
            elif pointer:
                for n, below in enumerate(self.pointers(pointer, 16)):
                    descend(below, depth - 1, first + n * 960 ** (depth - 1))

        top = self.pointers(address + 2 * self.sector, 2)
        if annex:
            descend(top[113], 1, 0)
            return found
        for n in range(64):
            descend(top[n], 0, n)
        for n in range(48):
            descend(top[64 + n], 1, 64 + n * 960)
        descend(top[112], 2, 46144)
        return found

    def leaf(self, pointer):
        payload = b"".join(self.payloads(pointer, b"MAPS", 16))
        for block, written, base, inherited in struct.iter_unpack("<Q32sQ32s", payload):
            if ((any(written) or base) and not block) or (any(inherited) and not base):
                raise Damage(f"a bad mapping in the leaf at byte {pointer}")
            yield Mapping(block, bits(written), base, bits(inherited))

    def mappings(self, address, annex=False):
        """For each MiB that has a block."""
        return {
            leaf * 96 + n: mapping
            for leaf, pointer in self.leaves(address, annex).items()
            for n, mapping in enumerate(self.leaf(pointer))
            if mapping.block
        }

    def sub_blocks(self, address):
        count = -(-self.descriptor(address).size // 8192)
        return self.pointers(address + 2 * self.sector, 2)[:count]

    def grains(self, address, annex=False):
        """A tree's written grains, by their offsets in the file."""
        return {
            index * MiB + grain * GRAIN: self.raw(layer + grain * GRAIN, GRAIN)
            for index, each in self.mappings(address, annex).items()
            for layer, held in ((each.base, each.inherited), (each.block, each.written))
            for grain in held
        }

    def notes(self, address):
        """The warning and the value of each, by name."""
        joined = b"".join(self.payloads(self.descriptor(address).notes, b"NOTE", 16))
        body = joined[8 : 8 + number(joined[:4])]
        if crc32c(body) != number(joined[4:8]):
            raise Damage("bad notes")
        fields = strings(body)
        return {fields[n].decode(): fields[n + 1 : n + 3] for n in range(0, len(fields), 3)}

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
        leaves = self.leaves(address)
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

    def _under(self, pointer, depth, has_mappings, seen):
        if pointer:
            yield POINTER_BLOCK, pointer
        if not pointer or pointer in seen:
            return
        seen.add(pointer)
        if depth > 0:
            for below in self.pointers(pointer, 16):
                yield from self._under(below, depth - 1, has_mappings, seen)
        elif has_mappings:
            layers = [layer for each in self.leaf(pointer) for layer in (each.block, each.base)]
            yield from ((FILE_BLOCK, layer) for layer in layers if layer)

    def owned(self, address, seen=None):
        """The kind and target of every pointer of a file, or of a directory and all below it."""
        seen = set() if seen is None else seen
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
        if file.notes:
            yield POINTER_BLOCK, file.notes
        if file.form == TREE:
            depths = 64 * [0] + 48 * [1] + [2, 1, 0, 1, 2]
            for pointer, depth in zip(self.pointers(address + 2 * self.sector, 2), depths):
                yield from self._under(pointer, depth, file.kind == FILE, seen)
        if file.kind == DIRECTORY:
            for entry in self.entries(address).values():
                yield from self.owned(entry.address, seen)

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
