// SPDX-License-Identifier: GPL-2.0-or-later
// Finds VMware's partitions in a GPT or MBR.
#pragma once

#include "esxi/fields.h"
#include "esxi/volume.h"

namespace vmfs::esxi {

// A stretch of a device. Unlike a ByteStore, it never reads zeros past its end.
struct Partition {
    Device device;
    uint64_t device_size = 0;
    unsigned number = 0;  // 0 for the whole device
    uint64_t start = 0;
    uint64_t length = 0;  // as the table has it, so the device may end sooner

    [[nodiscard]] std::string name() const;
    [[nodiscard]] bool holds(uint64_t offset, uint64_t bytes) const;
    // Says why not.
    [[nodiscard]] Result<> require(uint64_t offset, uint64_t bytes) const;
    [[nodiscard]] Result<> read(uint64_t offset, IoVector data) const;
    [[nodiscard]] Result<Buffer> read(uint64_t offset, size_t bytes) const;
};

// The partitions whose type is VMFS or, if there are none, the whole device.
Result<std::vector<Partition>> find_partitions(const Device& device);

}  // namespace vmfs::esxi
