// SPDX-License-Identifier: GPL-2.0-or-later
// Prometheus' text format, version 0.0.4.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

// Fails if two snapshots would have the same labels.
Result<std::string> write_prometheus(std::span<const Snapshot> snapshots);

}  // namespace vmfs::stats
