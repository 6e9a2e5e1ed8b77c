// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/journal.h"

#include <map>

#include "base/safety.h"
#include "cluster/disk_lock.h"

namespace vmfs {
namespace {

constexpr size_t journal_entry_size = 16 + Record::size;

// The entries follow it without a gap, whatever the sector size.
struct JournalHeader {
    static constexpr RecordType type{"JRNL", "journal header"};

    uint64_t generation = 0;
    uint32_t entries = 0;
    uint32_t checksum = 0;

    static void layout(const auto& io, auto& self) {
        io(32, self.generation);
        io(40, self.entries);
        io(44, self.checksum);
    }
    [[nodiscard]] static std::string_view flaw() { return {}; }
};

Buffer journal_buffer(const Disk& disk, size_t entries) {
    return Buffer(round_up(Record::size + entries * journal_entry_size, disk.stride()));
}

Result<std::vector<JournalEntry>> read_journal(const Disk& disk, const Superblock& superblock,
                                               Tenure writer) {
    const VolumeOffset address = superblock.journal(writer.slot);
    const Record first = TRY(disk.read_raw(address, 1)).front();
    std::vector<JournalEntry> entries;
    if (!disk.verify(first, JournalHeader::type, address)) return entries;
    const auto header = TRY(decode<JournalHeader>(first));
    if (header.generation != writer.generation || header.entries > journal_capacity(superblock))
        return entries;

    const Buffer buffer = journal_buffer(disk, header.entries);
    TRY(disk.read_data(address, buffer));
    const ConstBytes body = buffer.bytes(Record::size, header.entries * journal_entry_size);
    // The header's checksum covers each record's header, and so the record's own checksum.
    uint32_t checksum = 0;
    for (size_t at = 0; at < body.size(); at += journal_entry_size) {
        const JournalEntry entry{{load_le<uint64_t>(body, at)},
                                 load_le<uint64_t>(body, at + 8),
                                 record_in(body.subspan(at + 16))};
        if (!has_good_checksum(entry.record)) break;
        checksum = crc32c(body.subspan(at, 16 + Record::header_size), checksum);
        entries.push_back(entry);
    }
    if (entries.size() != header.entries || checksum != header.checksum) {
        RARE("a torn journal is passed over");
        entries.clear();
    }
    return entries;
}

}  // namespace

size_t journal_capacity(const Superblock& superblock) {
    return (superblock.journal_size - Record::size) / journal_entry_size;
}

Result<> write_journal(const Disk& disk, const Superblock& superblock, Tenure writer,
                       std::span<const JournalEntry> entries) {
    INVARIANT(entries.size() <= journal_capacity(superblock));
    const Buffer buffer = journal_buffer(disk, entries.size());
    JournalHeader header{writer.generation, static_cast<uint32_t>(entries.size())};
    size_t at = Record::size;
    for (const JournalEntry& entry : entries) {
        store_le<uint64_t>(buffer.bytes(), at, entry.lock.value);
        store_le<uint64_t>(buffer.bytes(), at + 8, entry.lock_generation);
        std::ranges::copy(entry.record.bytes, buffer.data() + at + 16);
        header.checksum = crc32c(buffer.bytes(at, 16 + Record::header_size), header.checksum);
        at += journal_entry_size;
    }
    const VolumeOffset address = superblock.journal(writer.slot);
    std::ranges::copy(disk.sealed(encode(header), address).bytes, buffer.data());
    return disk.write({}, std::array{DataWrite{address, buffer.bytes()}});
}

Result<bool> journal_holds(const Disk& disk, const Superblock& superblock, Tenure writer,
                           std::span<const JournalEntry> entries) {
    return std::ranges::equal(TRY(read_journal(disk, superblock, writer)), entries, {},
                              &JournalEntry::record, &JournalEntry::record);
}

Result<std::vector<Record>> records_to_replay(const Disk& disk, const Layout& layout,
                                              Tenure writer) {
    const Superblock& superblock = layout.superblock;
    std::map<VolumeOffset, Result<DiskLock>> locks;
    std::vector<Record> records;
    for (const JournalEntry& entry : TRY(read_journal(disk, superblock, writer))) {
        const VolumeOffset home = entry.record.address();
        if (!layout.is_in_system_file(home)) {
            return fail(Code::corrupt,
                        "the journal of slot {} would write byte {}, outside the system files",
                        writer.slot, home.value);
        }
        if (!locks.contains(entry.lock)) locks.emplace(entry.lock, disk.read<DiskLock>(entry.lock));
        const Result<DiskLock>& lock = locks.at(entry.lock);
        // Nobody can take a damaged lock, so what it guards is left to check.
        if (failed_with(lock, Code::corrupt)) continue;
        if (!lock) return Failure(lock.error());
        if ((lock->is_owned_by(writer) && lock->generation == entry.lock_generation) ||
            sabotaged(Sabotage::replay_old_generations)) {
            records.push_back(entry.record);
        } else {
            RARE("replay skips an older lock generation");
        }
    }
    return records;
}

}  // namespace vmfs
