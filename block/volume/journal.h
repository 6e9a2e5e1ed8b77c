// SPDX-License-Identifier: GPL-2.0-or-later
// A member's redo journal. A transaction is durable in place before the next one begins
// to commit, so the journal holds only the last. A torn one is therefore nothing to replay.
#pragma once

#include "volume/layout.h"

namespace vmfs {

struct JournalEntry {
    VolumeOffset lock;  // what guarded the record
    uint64_t lock_generation = 0;
    Record record;  // sealed for its place
};

size_t journal_capacity(const Superblock& superblock);

Result<> write_journal(const Disk& disk, const Superblock& superblock, Tenure writer,
                       std::span<const JournalEntry> entries);

// Whether a replay would find these entries, even after a write of them that failed.
Result<bool> journal_holds(const Disk& disk, const Superblock& superblock, Tenure writer,
                           std::span<const JournalEntry> entries);

// What a replay of this tenure's journal must write: the records whose lock it still
// holds, at the generation that it had then. Every other one is already in place, and
// may have been changed since.
Result<std::vector<Record>> records_to_replay(const Disk& disk, const Layout& layout,
                                              Tenure writer);

}  // namespace vmfs
