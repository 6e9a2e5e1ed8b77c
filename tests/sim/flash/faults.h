// SPDX-License-Identifier: GPL-2.0-or-later
// The failures that a site suffers, and what they may rightly cost.
#pragma once

#include "sim/flash/site.h"

namespace vmfs::flash::sim {

// Returns what it did. It favours `likely`.
std::string inject_fault(Site& site, Host& likely);
void break_flash(Host& host);
// A broken flash is replaced by an empty one.
void mend(Site& site, Host& host);

// Whether it has a sound replica that has seen a checkpoint. One that has not is kept for a while.
bool has_used_replica(Host& host);
// The hosts that have a sound copy of what the dirty vault lists.
std::vector<Host*> hosts_with_copies(Site& site);

}  // namespace vmfs::flash::sim
