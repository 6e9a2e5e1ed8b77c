// SPDX-License-Identifier: GPL-2.0-or-later
// The superblock, and the header area around it.
#pragma once

#include "cluster/slot.h"
#include "cluster/timing.h"

namespace vmfs {

inline constexpr uint32_t format_version = 1;
inline constexpr uint64_t block_size = MiB;
inline constexpr uint64_t smallest_volume = 32 * MiB;
inline constexpr uint64_t largest_volume = 1024 * TiB;
inline constexpr size_t longest_label = 64;

// The header area is the superblock, the four system files' headers and the volume
// lock, a sector each, and then layout.h's tables. All but the lock have a copy at backup_area.
inline constexpr VolumeOffset primary_area{0};
inline constexpr VolumeOffset backup_area{3 * MiB / 2};
inline constexpr uint64_t header_area_end = 2 * MiB;
inline constexpr uint32_t volume_lock_sector = 5;

inline constexpr uint32_t most_added_regions = 64;
inline constexpr size_t uuid_offset = 64;

struct Superblock {
    static constexpr RecordType type{"VMFC", "superblock"};

    uint32_t version = format_version;
    uint32_t sector_size = 0;
    uint64_t compatible_features = 0;    // may be ignored
    uint64_t write_features = 0;         // must be understood in order to join
    uint64_t incompatible_features = 0;  // must be understood in order to read
    Uuid uuid{};
    uint64_t size = 0;
    int64_t created = 0;
    Locking locking = Locking::compare_and_write;
    Fencing fencing = Fencing::lease;
    uint32_t heartbeat_ms = 0;
    uint32_t slot_count = 0;
    VolumeOffset slots;
    VolumeOffset logs;  // a ledger and then a journal for each slot
    uint32_t ledger_size = 0;
    uint32_t journal_size = 0;
    VolumeOffset root;
    uint32_t names_each_session = 0;  // 1 if fencing by the array needs that here
    uint32_t added_luns = 0;
    uint32_t added_regions = 0;
    // While a copy is being resignatured: a checksum of its device ID, and the UUID that it gets.
    uint32_t next_uuid_for = 0;
    Uuid next_uuid{};
    std::string label;
    std::string device_id;  // of the volume's first LUN

    static void layout(const auto& io, auto& self) {
        io(32, self.version);
        io(36, self.sector_size);
        io(40, self.compatible_features);
        io(48, self.write_features);
        io(56, self.incompatible_features);
        io(uuid_offset, self.uuid);
        io(80, self.size);
        io(88, self.created);
        io(96, self.locking);
        io(100, self.fencing);
        io(104, self.heartbeat_ms);
        io(108, self.slot_count);
        io(112, self.slots);
        io(120, self.logs);
        io(128, self.ledger_size);
        io(132, self.journal_size);
        io(136, self.root);
        io(144, self.names_each_session);
        io(148, self.added_luns);
        io(152, self.added_regions);
        io(156, self.next_uuid_for);
        io(160, self.next_uuid);
        io.text(192, longest_label, self.label);
        io.text(256, 256, self.device_id);
    }
    [[nodiscard]] std::string_view flaw() const;

    [[nodiscard]] Timing timing() const { return {std::chrono::milliseconds(heartbeat_ms)}; }
    [[nodiscard]] SlotTable slot_table() const { return {slots, slot_count, sector_size}; }
    [[nodiscard]] VolumeOffset ledger(uint32_t slot) const {
        return logs + slot * (uint64_t{ledger_size} + journal_size);
    }
    [[nodiscard]] VolumeOffset journal(uint32_t slot) const { return ledger(slot) + ledger_size; }
    [[nodiscard]] VolumeOffset volume_lock() const {
        return {uint64_t{volume_lock_sector} * sector_size};
    }
};

struct FoundSuperblock {
    Superblock superblock;
    Disk disk;
};

// Code::unformatted if the area holds no superblock at all.
Result<FoundSuperblock> read_superblock(Lun& lun, VolumeOffset area);

std::string_view name_of(Locking locking);
std::string_view name_of(Fencing fencing);
std::string text_of(const Uuid& uuid);
Uuid random_uuid(Runtime& runtime);

}  // namespace vmfs
