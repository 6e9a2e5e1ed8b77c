// SPDX-License-Identifier: GPL-2.0-or-later
// Making new disks and deltas. A plan says which files are needed; the caller makes
// them, and has each formatted.
#pragma once

#include "base/runtime.h"
#include "vmdk/descriptor.h"
#include "vmdk/header.h"

namespace vmfs::vmdk {

// What a new delta needs to know of its parent.
struct ParentSpec {
    std::string hint;  // see hint_for()
    Descriptor descriptor;
};

// Empty texts mean the default, or for a delta, whatever the parent has.
struct DiskSpec {
    uint64_t size = 0;  // rounded up to a sector; for a delta, 0 means the parent's
    // A createType. The default is vmfsSparse on an ESXi parent, otherwise monolithicSparse.
    std::string subformat = {};
    std::optional<ParentSpec> parent = {};
    std::string adapter_type = {};
    std::string hardware_version = {};
    std::string tools_version = {};
    bool zeroed_grains = false;
    bool thick = false;                          // the caller gives flat extents their space
    std::vector<std::string> extent_names = {};  // by default, VMware's usual ones
};

struct PlannedFile {
    std::string name;                    // in the descriptor's folder
    uint64_t size = 0;                   // of the part of the disk that it holds
    std::optional<SparseHeader> header;  // if it is a sparse extent
    std::string text;                    // if it holds the descriptor

    [[nodiscard]] bool is_flat() const { return !header && text.empty(); }
};

// The descriptor's file, called `name`, comes last: until it exists, there is no disk.
Result<std::vector<PlannedFile>> plan_disk(Runtime& runtime, const std::string& name,
                                           const DiskSpec& spec);

// `file` is empty, or for a flat extent may be zeros of the right size. Durable on return.
Result<> format_file(const PlannedFile& plan, ByteStore& file);

}  // namespace vmfs::vmdk
