// SPDX-License-Identifier: GPL-2.0-or-later
// What the user can choose, and every figure that follows from it.
#pragma once

#include "base/runtime.h"
#include "flash/log_format.h"

namespace vmfs::flash {

enum class Placement { spread, remote, local };

struct Candidate {
    std::string address;
    std::string domain;  // if empty, one of its own
};

// The same for every disk in a folder.
struct HostSettings {
    std::string name;
    std::string domain;
    std::string address;
    uint64_t folder_size = 0;  // 0 for no limit
    std::vector<Candidate> candidates;
};

struct Settings {
    HostSettings host;
    uint64_t user = 0;  // the same for all the disks of a VM

    Policy policy = Policy::write_through;
    unsigned peers = 0;
    Placement placement = Placement::spread;
    uint64_t size = GiB;
    uint64_t max_dirty = 0;  // these two are derived from the size if 0
    uint64_t max_dirty_writes = 0;
    Duration max_destage = 10s;
    unsigned destage_batch = 64;
    bool remote_reads = true;

    Duration io_timeout = 180s;  // as the volume's, to outlast an array's failover
    Duration peer_timeout = 5s;
    Duration flash_timeout{};  // derived from io_timeout if 0
    // Marks go to the logs once a tick, and checkpoints to the vault at least every 20.
    Duration tick = 100ms;
    uint32_t segment_slots = 0;  // derived from the size if 0

    std::function<void(const std::string&)> warn = [](const std::string&) {};

    // Derives what is 0, and refuses what is out of range.
    Result<> complete();

    [[nodiscard]] uint64_t segment_size() const { return segment_slots * block_size; }
    [[nodiscard]] uint32_t segments_in(uint64_t file_size) const {
        return file_size < slots_start ? 0 : (file_size - slots_start) / segment_size();
    }
    [[nodiscard]] uint64_t size_of(uint32_t segments) const {
        return slots_start + segments * segment_size();
    }
    // The most segments that hold dirty writes at once, and so the size of a replica.
    [[nodiscard]] uint32_t dirty_segments() const;
};

// With fewer, there is no write-back.
inline constexpr uint32_t least_segments = 8;

Result<> check_peers(unsigned peers);

// The candidates that may be tried next, best first, given those that are already chosen.
std::vector<Candidate> rank_candidates(const Settings& settings,
                                       const std::vector<Candidate>& chosen, uint64_t seed);

}  // namespace vmfs::flash
