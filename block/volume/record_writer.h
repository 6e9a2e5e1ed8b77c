// SPDX-License-Identifier: GPL-2.0-or-later
// Gathers the records of new structures into large writes.
#pragma once

#include "volume/system_file.h"

namespace vmfs {

class RecordWriter {
public:
    using Progress = std::function<void(uint64_t done, uint64_t total)>;

    explicit RecordWriter(const Disk& disk) : disk_(disk) {}

    Result<> add(const Record& record, VolumeOffset address);
    // All are free, but for the descriptor `root` if this file starts with it.
    Result<> add_clusters(const SystemFile& file, VolumeOffset root, const Progress& progress);
    Result<> finish() { return disk_.write(std::exchange(batch_, {})); }

private:
    const Disk& disk_;
    std::vector<Record> batch_;
};

}  // namespace vmfs
