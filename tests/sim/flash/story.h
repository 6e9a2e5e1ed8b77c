// SPDX-License-Identifier: GPL-2.0-or-later
// One run: a guest works while hosts, flashes, links and the LUN fail, and it is migrated,
// killed and restarted.
#pragma once

#include <cstdint>

namespace vmfs::flash::sim {

// Returns a digest of all that happened.
uint64_t run_story(uint64_t seed, bool verbose);

}  // namespace vmfs::flash::sim
