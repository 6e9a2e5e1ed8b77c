// SPDX-License-Identifier: GPL-2.0-or-later
// One seeded run: an array, members that come and go, faults, and the final checks.
#pragma once

#include "sim/joining.h"
#include "sim/model.h"

namespace vmfs::sim {

struct World {
    Simulator& simulator;
    Array& array;
    Array& device;  // for a raw device mapping
    Random& random;
    std::map<uint64_t, FileModel> files = {};  // by serial
    uint64_t openings = 0;
    uint64_t changes = 0;
    Array* spare_lun = nullptr;  // for the volume to span
    bool has_faults = true;
    bool is_verbose = false;
    bool has_lost_cache = false;

    FileModel& model_of(const File& file) {
        // The device's data outlives each file that maps it.
        const uint64_t serial = file.mapping() != nullptr ? 0 : file.id().serial;
        return files.try_emplace(serial, serial, changes).first->second;
    }
};

// Never deleted: each is at all times under exactly one of its two names.
inline constexpr int lasting_files = 3;
VolumePath lasting_name(int file, bool second);

// Returns only if every check held, with a digest of all that happened.
uint64_t run_seed(uint64_t seed, bool verbose);

}  // namespace vmfs::sim
