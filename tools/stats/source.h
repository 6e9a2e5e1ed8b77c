// SPDX-License-Identifier: GPL-2.0-or-later
// Where `vmfsctl stats` gets snapshots from: a running QEMU, a trace or a CSV.
#pragma once

#include <map>

#include "base/local_file.h"
#include "qmp_client.h"
#include "stats/snapshot.h"

namespace vmfs::tool {

// A guest's disk with no scsi-stats node anywhere below it.
struct BareDisk {
    std::string device;    // as scsi-stats-insert takes it
    std::string name;      // as people would call it
    bool ordinary = true;  // neither removable nor firmware
};

struct Source {
    std::string address;
    std::unique_ptr<QmpClient> monitor;  // null for a file
    std::string vm;
    uint64_t pid = 0;  // 0 if it is not known
    std::vector<stats::Snapshot> disks;
    std::vector<BareDisk> bare_disks;
    std::map<std::string, std::string> device_names;  // as people would call them

    static Result<Source> open(Runtime& runtime, const std::string& address, Duration patience);

    [[nodiscard]] std::vector<std::string> devices_of(const stats::Snapshot& disk) const;

    // These need a monitor.
    Result<> control(std::string_view action, const std::string& node);
    Result<> start_trace(const std::string& node, const std::string& file, bool with_reset);
    // The new node starts out stopped.
    Result<stats::Snapshot> insert(const BareDisk& disk);
    Result<> remove(const std::string& node);
};

// A list like query-scsi-stats', with each entry's "vm", "source" and "findings".
void print_snapshots_as_json(std::span<const stats::Snapshot> snapshots);

}  // namespace vmfs::tool
