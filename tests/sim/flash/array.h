// SPDX-License-Identifier: GPL-2.0-or-later
// What an array does behind the hosts' backs: snapshots, copies of them, and rollbacks.
#pragma once

#include "sim/flash/site.h"

namespace vmfs::flash::sim {

struct Snapshot {
    Sectors contents;
    std::optional<Vault> vault;
};

// With the array's cache or without.
Snapshot take_snapshot(Site& site);
// Opens a copy through a cache on some host, and checks what it then holds. Returns what happened.
std::string open_copy(Site& site, const Snapshot& snapshot);
// Every program that uses the disk is killed first.
void roll_back(Site& site, const Snapshot& snapshot);

}  // namespace vmfs::flash::sim
