// SPDX-License-Identifier: GPL-2.0-or-later
// A snapshot as an entry of query-scsi-stats.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "stats/snapshot.h"

namespace vmfs::stats {

// What a snapshot lacks is left out. So are its `vm` and `source`.
nlohmann::ordered_json to_json(const Snapshot& snapshot);
std::string to_json_text(const Snapshot& snapshot);

// Members that it does not know are ignored.
Result<Snapshot> from_json(const nlohmann::ordered_json& entry);

}  // namespace vmfs::stats
