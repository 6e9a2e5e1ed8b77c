// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/heartbeats.h"

#include <map>

namespace vmfs::esxi {
namespace {

constexpr uint32_t free_slot_state = 0xabcdef01;
constexpr size_t slots_at_once = 256;
constexpr Duration watch_period = 250ms;
constexpr uint64_t journal_block_size = 4096;
constexpr uint64_t largest_journal = 16 * MiB;

struct Slot {
    bool in_use = false;  // any state but "free" counts
    uint64_t uptime = 0;
    VolumeOffset journal;
    Host host;

    [[nodiscard]] bool held_by(const Host& other) const {
        return in_use && host.uuid == other.uuid && host.generation == other.generation;
    }
};

Slot decode_slot(const Fields& fields, uint64_t offset) {
    return {.in_use = fields.u32(0x00) != free_slot_state,
            .uptime = fields.u64(0x14),
            .journal = {fields.u64(0x64)},
            .host = {.uuid = fields.uuid(0x1c),
                     .address = std::string(fields.text(0x36, 46)),
                     .slot = offset,
                     .generation = fields.u64(0x0c)}};
}

bool is_slot(const Layout& layout, uint64_t offset) {
    return offset >= first_heartbeat.value && offset % layout.alignment() == 0 &&
           (offset - first_heartbeat.value) / layout.alignment() < layout.heartbeat_slots();
}

Result<Slot> read_slot(const FileSystem& file_system, uint64_t offset) {
    const Buffer block = TRY(file_system.span.read({offset}, file_system.layout.alignment()));
    return decode_slot(Fields(block.bytes()), offset);
}

Result<std::optional<bool>> journal_is_waiting(const FileSystem& file_system, VolumeOffset start) {
    const uint64_t size = round_down(file_system.layout.journal_size, journal_block_size);
    if (!start || size == 0 || size > largest_journal ||
        !fits(start.value, size, file_system.span.size())) {
        return std::nullopt;
    }
    if (Fields(TRY(file_system.span.read(start, 512)).bytes()).text(0, 4) != "6JSF") {
        return std::nullopt;
    }
    const Buffer journal = TRY(file_system.span.read(start, size));
    for (uint64_t at = journal_block_size; at < size; at += journal_block_size) {
        if (Fields(journal.bytes()).text(at, 4) == "HT6J") return true;
    }
    return false;
}

}  // namespace

Result<std::vector<Host>> find_hosts(const FileSystem& file_system) {
    const size_t slot_size = file_system.layout.alignment();
    std::vector<Host> hosts;
    for (size_t first = 0; first < file_system.layout.heartbeat_slots(); first += slots_at_once) {
        const VolumeOffset start = first_heartbeat + first * slot_size;
        const Buffer slots = TRY(file_system.span.read(start, slots_at_once * slot_size));
        for (size_t at = 0; at < slots.size(); at += slot_size) {
            Slot slot = decode_slot(Fields(slots.bytes(at, slot_size)), start.value + at);
            if (!slot.in_use) continue;
            slot.host.journal_waiting = TRY(journal_is_waiting(file_system, slot.journal));
            hosts.push_back(std::move(slot.host));
        }
    }
    return hosts;
}

Result<> identify_host(const FileSystem& file_system, Host& holder) {
    if (!is_slot(file_system.layout, holder.slot)) return {};
    const Slot slot = TRY(read_slot(file_system, holder.slot));
    if (slot.host.uuid == holder.uuid) holder.address = slot.host.address;
    if (!slot.held_by(holder)) holder.liveness = Liveness::dead;
    return {};
}

Result<> watch_hosts(const FileSystem& file_system, std::vector<Host>& hosts) {
    std::map<Host*, uint64_t> silent;  // with the uptime that each showed first
    for (Host& host : hosts) {
        if (host.liveness != Liveness::unknown || !is_slot(file_system.layout, host.slot)) continue;
        silent[&host] = TRY(read_slot(file_system, host.slot)).uptime;
    }
    Runtime& runtime = file_system.runtime;
    const Instant deadline = runtime.now() + host_timeout;
    while (!silent.empty()) {
        runtime.sleep(watch_period);
        const bool last_look = runtime.now() >= deadline;
        for (auto each = silent.begin(); each != silent.end();) {
            Host& host = *each->first;
            const Slot slot = TRY(read_slot(file_system, host.slot));
            if (slot.host.uuid == host.uuid && slot.uptime != each->second) {
                host.liveness = Liveness::alive;
            } else if (last_look) {
                host.liveness = Liveness::dead;
            }
            each = host.liveness == Liveness::unknown ? std::next(each) : silent.erase(each);
        }
    }
    return {};
}

}  // namespace vmfs::esxi
