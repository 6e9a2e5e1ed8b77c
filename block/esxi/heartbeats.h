// SPDX-License-Identifier: GPL-2.0-or-later
// What the heartbeat slots say about ESXi hosts. We only ever look.
#pragma once

#include "esxi/file_system.h"

namespace vmfs::esxi {

// Every host whose slot is not free.
Result<std::vector<Host>> find_hosts(const FileSystem& file_system);

// Fills in a lock holder's address. If it has lost its slot, it is dead.
Result<> identify_host(const FileSystem& file_system, Host& holder);

// Waits until each host has shown a heartbeat, or host_timeout has passed.
Result<> watch_hosts(const FileSystem& file_system, std::vector<Host>& hosts);

}  // namespace vmfs::esxi
