// SPDX-License-Identifier: GPL-2.0-or-later
// What an import needs from a .vmx file, VMware's description of a VM.
#pragma once

#include <string>
#include <vector>

#include "base/error.h"
#include "base/units.h"

namespace vmfs::tool {

inline constexpr uint64_t largest_vmx = 4 * MiB;

struct VmxDisk {
    std::string slot;  // "scsi0:1"
    // Its descriptor in UTF-8, and then, if they differ, in the bytes that were saved.
    std::vector<std::string> file;
    bool nonpersistent = false;  // ESXi drops its writes at power-off
    bool shared = false;         // other VMs write to it too
};

struct Vmx {
    std::string name;
    bool efi = false;
    bool suspended = false;
    std::vector<VmxDisk> disks;  // by bus, controller and unit; no CD drives
};

// Takes any letter case, spacing and line ending, a byte-order mark, UTF-16, and the
// encoding that the file declares. A line that it cannot read is an error, since that
// line may name a disk.
Result<Vmx> parse_vmx(std::string_view file);

}  // namespace vmfs::tool
